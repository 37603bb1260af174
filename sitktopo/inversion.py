"""Inverting and composing fields. Beyond its domain, a field goes on from the nearest face with its affine part."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sitktopo import kernels
from sitktopo.core.chain import as_spline
from sitktopo.core.field import Bounds, Field
from sitktopo.core.workers import Workers, spans
from sitktopo.correction.affine_part import AffinePart
from sitktopo.correction.least_change import LeastChange, Schedule
from sitktopo.correction.round_trips import RoundTrips, landings_of

# In voxels. It is this small so that the point itself is within 0.001 voxel even where J is 0.001.
TOLERANCE = 1e-6
# In the inverse's voxels: a forward node's trip is weighed from the first miss on, and shortened from the second.
NOTABLE_MISS, LONG_MISS = 0.3, 1.0
# The misses pull harder than a change does, and the forward map's kinks keep the cells from settling closely.
FOR_ROUND_TRIPS = Schedule(
    penalty=10.0,
    penalty_growth=2.0,
    penalty_limit=3000.0,
    margin=0.04,
    overshoot=0.03,
    imbalance=1.0,
    refining_rounds=15,
    patience_folded=20,
    evaluations=20,
    rounds=100,
)


class Residual(NamedTuple):
    """How far forward(inverse(y)) is from y, in millimetres, over the nodes that have a preimage."""

    largest: float
    rms: float
    nodes_without_preimage: int


class ExtrapolatedField:
    def __init__(self, field: Field, workers: Workers) -> None:
        self._field, self._workers = field, workers
        self._affine = AffinePart.fit(field).within(0, np.inf)
        self._outside_steps = self._affine.steps.T.ravel().tolist()

    def invert(self, out: Field, progress: Callable[[float], None] | None = None, tolerance: float = TOLERANCE) -> None:
        """Solve for the preimage of each node of `out`, to so many voxels."""
        tolerance *= min(*self._field.grid.spacing, *out.grid.spacing)
        invert = partial(
            kernels.mapping.invert,
            field=self._field,
            affine_steps=self._outside_steps,
            centre=self._affine.image_of_first_node,
            inverse=out,
            origin=self._origin_of(out),
            tolerance=tolerance,
        )

        def solve(rows: slice) -> None:
            invert(first_row=rows.start, end_row=rows.stop)
            if self._field.cubic:
                self._refine_for_cubic(out, rows, tolerance)

        self._workers.map(solve, _rows(out), progress)

    def _refine_for_cubic(self, out: Field, rows: slice, tolerance: float) -> None:
        """The kernel interpolates linearly, which gives Newton's method on the cubic its start."""
        nodes, targets = _nodes_of(out, rows)
        spline, start = as_spline(self._field), targets + out.nodes[nodes]
        inside = spline.contains(spline.places(start))
        nodes, targets, start = nodes[inside], targets[inside], start[inside]
        refined = spline.preimages(targets, Workers(), start, tolerance)
        gaps = [np.linalg.norm(each + self._cubic_moves(each) - targets, axis=1) for each in (start, refined)]
        is_better = gaps[1] < gaps[0]
        out.nodes[nodes[is_better]] = (refined - targets)[is_better]

    def _cubic_moves(self, points: NDArray[np.float64]) -> NDArray[np.float64]:
        spline = as_spline(self._field)
        return spline.sample(spline.places(points).clip(0, spline.extent), Workers()).moves[:, : points.shape[1]]

    def compose(self, inner: Field, out: Field) -> None:
        """This map after `inner`, on `inner`'s grid."""
        vectors = out.vectors.reshape(-1, *out.vectors.shape[2:])
        self._workers.map(lambda rows: np.copyto(vectors[rows], self._after(inner, rows)[0]), _rows(inner))

    def residual(self, inverse: Field) -> Residual:
        def measure(rows: slice) -> tuple[float, float, int]:
            vectors, left = self._after(inverse, rows)
            squares = np.einsum("yxc,yxc->yx", vectors, vectors)[~left]
            return squares.max(initial=0.0), squares.sum(), len(squares)

        largest, totals, counts = zip(*self._workers.map(measure, _rows(inverse)), strict=True)
        inside = sum(counts)
        return Residual(
            float(np.sqrt(max(largest))),
            float(np.sqrt(sum(totals) / max(inside, 1))),
            len(inverse.nodes) - inside,
        )

    def shorten_round_trips(self, inverse: Field, failing: NDArray[np.intp]) -> None:
        """Unfold these cells of the inverse where that misses least, and shorten the longest trips the other way.

        The nearest certified nodes would be a poor inverse, since this map can stretch their change tenfold.
        """
        voxel, back = abs(inverse.inverse_volume) ** (-1 / 3), ExtrapolatedField(inverse, self._workers)
        nodes, misses = back._misses(self._field, NOTABLE_MISS * voxel)
        trips = RoundTrips(
            self._field, self._outside_steps, self._origin_of(inverse), landings_of(self._field, nodes, inverse)
        )
        cells = np.union1d(failing, landings_of(self._field, nodes[misses > LONG_MISS * voxel], inverse)["cell"])
        steps = back._outside_steps
        solver = LeastChange(inverse, inverse.copy(), Bounds.uniform(0), None, steps, self._workers, False, trips)
        solver.run(cells, FOR_ROUND_TRIPS, lambda _: None)

    def _misses(self, inner: Field, least: float) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
        """The nodes of `inner` that this map brings back no nearer than `least`, and by how much they miss."""

        def find(rows: slice) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
            vectors, left = self._after(inner, rows)
            squares = np.einsum("yxc,yxc->yx", vectors, vectors)
            far = np.flatnonzero((squares > least**2) & ~left)
            return far + rows.start * inner.shape[2], np.sqrt(squares.ravel()[far])

        nodes, misses = zip(*self._workers.map(find, _rows(inner)), strict=True)
        return np.concatenate(nodes), np.concatenate(misses)

    def _after(self, inner: Field, rows: slice) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        vectors = np.empty((rows.stop - rows.start, *inner.vectors.shape[2:]))
        left = np.empty(vectors.shape[:2], np.uint8)
        kernels.mapping.compose(
            self._field, self._outside_steps, inner, self._origin_of(inner), vectors, left, rows.start
        )
        if self._field.cubic:
            nodes, points = _nodes_of(inner, rows)
            moves = inner.nodes[nodes] + self._cubic_moves(points + inner.nodes[nodes])
            np.copyto(vectors, moves.reshape(vectors.shape), where=left[..., None] == 0)
        return vectors, left.view(bool)

    def _origin_of(self, other: Field) -> NDArray[np.float64]:
        return np.append(np.subtract(other.grid.origin, self._field.grid.origin), 0.0)[:3]


def _rows(field: Field) -> list[slice]:
    return spans(field.shape[0] * field.shape[1], field.shape[2], 1 << 15)


def _nodes_of(field: Field, rows: slice) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """Their numbers and their positions."""
    nodes = np.arange(rows.start * field.shape[2], rows.stop * field.shape[2])
    return nodes, field.grid.points(field.grid_indices(field.indices(nodes)))
