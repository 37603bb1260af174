"""Inverting and composing fields. Beyond its domain, a field goes on from the nearest face with its affine part."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sitktopo import kernels
from sitktopo.correction.affine_part import AffinePart
from sitktopo.field import Field
from sitktopo.workers import Workers, spans

# In voxels. It is this small so that the point itself is within 0.001 voxel even where J is 0.001.
TOLERANCE = 1e-6


class Residual(NamedTuple):
    """How far forward(inverse(y)) is from y, in millimetres, over the nodes that have a preimage."""

    largest: float
    rms: float
    nodes_without_preimage: int


class Mapping:
    def __init__(self, field: Field, workers: Workers) -> None:
        self._field, self._workers = field, workers
        self._affine = AffinePart.fit(field).within(0, np.inf)
        self._outside_steps = self._affine.steps.T.ravel().tolist()

    def invert(self, out: Field, progress: Callable[[float], None] | None = None) -> None:
        """Solve for the preimage of each node of `out`."""
        tolerance = TOLERANCE * min(*self._field.grid.spacing, *out.grid.spacing)
        arguments = (
            self._outside_steps,
            self._affine.image_of_first_node,
            out,
            self._origin_of(out),
            tolerance,
        )
        self._workers.map(
            lambda rows: kernels.mapping.invert(self._field, *arguments, rows.start, rows.stop),
            _rows(out),
            progress,
        )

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

    def _after(self, inner: Field, rows: slice) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        vectors = np.empty((rows.stop - rows.start, *inner.vectors.shape[2:]))
        left = np.empty(vectors.shape[:2], np.uint8)
        kernels.mapping.compose(
            self._field, self._outside_steps, inner, self._origin_of(inner), vectors, left, rows.start
        )
        return vectors, left.view(bool)

    def _origin_of(self, other: Field) -> NDArray[np.float64]:
        return np.append(np.subtract(other.grid.origin, self._field.grid.origin), 0.0)[:3]


def _rows(field: Field) -> list[slice]:
    return spans(field.shape[0] * field.shape[1], field.shape[2], 1 << 15)
