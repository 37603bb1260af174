"""A uniform B-spline of displacements, as ITK defines it."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from sitktopo import kernels
from sitktopo.core.field import Field, exact_determinant
from sitktopo.core.grid import Grid
from sitktopo.core.workers import Workers, spans

ORDERS = (1, 2, 3)
Array = NDArray[np.float64]


def basis(order: int, t: Any) -> tuple[list[Any], list[Any]]:
    """The values and slopes of the basis functions at t, from 0 to 1 within a patch. Fractions stay exact."""
    values, slopes = [t * 0 + 1], [t * 0]
    for n in range(1, order + 1):
        pairs = list(zip([0, *values], [*values, 0], strict=True))
        slopes = [before - own for before, own in pairs]
        values = [((t + n - i) * before + (i + 1 - t) * own) / n for i, (before, own) in enumerate(pairs)]
    return values, slopes


def cubic_basis(has_before: bool, has_after: bool, t: Fraction) -> tuple[list[Any], list[Any]]:
    """The same for Slicer's interpolation, on those of a cell's four nodes that exist.

    It blends the parabolas through the three nodes before and the three after. With neither, it is the line.
    """
    values: list[Any] = [0, 1 - t, t, 0]
    slopes: list[Any] = [0, -1, 1, 0]
    both = has_before and has_after
    for first, exists, share, rate in ((0, has_before, 1 - t, -1), (1, has_after, t, 1)):
        share, rate = (share, rate) if both else (Fraction(exists), 0)
        for index, tap in enumerate((1, -2, 1), first):
            values[index] += tap * share * t * (t - 1) / 2
            slopes[index] += tap * (rate * t * (t - 1) + share * (2 * t - 1)) / 2
    kept = slice(not has_before, 3 + has_after)
    return values[kept], slopes[kept]


class Samples(NamedTuple):
    """At each place: the displacement, J's derivative by the map's three columns, and J."""

    moves: Array
    by_column: Array
    jacobians: Array


@dataclass(frozen=True, eq=False)
class Spline:
    """`nodes` holds the coefficients on the control grid. A field is a spline of order 1, or if cubic of order 3.

    A *place* has three coordinates, in patches from the domain's first corner, along the nodes' x, y and z.
    A patch goes by its position in the flattened array of patches.
    """

    nodes: Field
    order: int

    def copy(self) -> Self:
        return replace(self, nodes=self.nodes.copy())

    @property
    def overhang(self) -> int:
        """How many more nodes than patches an axis has."""
        return 1 if self.nodes.cubic else self.order

    @property
    def patch_shape(self) -> tuple[int, ...]:
        return tuple(max(n - self.overhang, 1) for n in self.nodes.shape)

    @property
    def patch_count(self) -> int:
        return math.prod(self.patch_shape)

    @property
    def extent(self) -> NDArray[np.int_]:
        """The last place."""
        return np.maximum(np.array(self.nodes.shape[::-1]) - self.overhang, 0)

    @property
    def patch_grid(self) -> Grid:
        """The grid of the patches' centres."""
        grid = self.nodes.grid
        size = tuple(max(n - self.overhang, 1) for n in grid.size)
        return replace(grid, size=size, origin=tuple(self.points(np.full(3, 0.5)).tolist()))

    def corners(self, patches: NDArray[np.intp]) -> NDArray[np.intp]:
        """The patches' first places."""
        return np.stack(np.unravel_index(patches, self.patch_shape)[::-1], axis=-1)

    def indices(self, places: Array) -> Array:
        """As continuous indices of the control grid."""
        return self.nodes.grid_indices(places[..., : len(self.nodes.axes)] + (self.overhang - 1) / 2)

    def points(self, places: NDArray[Any]) -> Array:
        return self.nodes.grid.points(self.indices(places))

    def places(self, points: Array) -> Array:
        grid, axes = self.nodes.grid, self.nodes.axes
        places = np.zeros((*points.shape[:-1], 3))
        indices = np.einsum("ac,...c->...a", np.linalg.inv(grid.matrix)[axes], points - grid.origin)
        places[..., : len(axes)] = indices - (self.overhang - 1) / 2
        return places

    def contains(self, places: Array) -> NDArray[np.bool_]:
        return np.asarray(((places >= 0) & (places <= self.extent)).all(axis=-1))

    def sample(self, places: Array, workers: Workers) -> Samples:
        places, count = np.ascontiguousarray(places, float), len(places)
        result = Samples(np.empty((count, 3)), np.empty((count, 3, 3)), np.empty(count))
        moves, by_column, jacobians = result
        workers.map(
            lambda part: kernels.splines.evaluate(self, places[part], moves[part], by_column[part], jacobians[part]),
            spans(count, piece_items=1 << 11),
        )
        return result

    def preimages(self, points: Array, workers: Workers, start: Array | None = None, tolerance: float = 0) -> Array:
        """Points of the domain that land within the tolerance of these, or wherever Newton's method ends."""
        count, places = self.nodes.grid.dimension, self.places(points if start is None else start).clip(0, self.extent)
        open_rows = np.arange(len(points))
        for _ in range(12):
            own = places[open_rows]
            moves, by_column, jacobians = self.sample(own, workers)
            gaps = points[open_rows] - self.points(own) - moves[:, :count]
            step = np.einsum("nac,nc->na", by_column[..., :count], gaps) / np.maximum(jacobians, 0.01)[:, None]
            places[open_rows] = (own + np.nan_to_num(step).clip(-2, 2)).clip(0, self.extent)
            open_rows = open_rows[np.abs(gaps).max(axis=1) > tolerance]
        return self.points(places)

    def fill(self, out: Field, workers: Workers) -> None:
        """The displacement at each node of a field that lies within the domain."""

        def fill_part(part: slice) -> None:
            points = out.grid.points(out.grid_indices(out.indices(np.arange(part.start, part.stop))))
            out.nodes[part] = self.sample(self.places(points), Workers()).moves[:, : out.grid.dimension]

        workers.map(fill_part, spans(len(out.nodes), piece_items=1 << 14))

    def exact_jacobian(self, corner: NDArray[np.intp], within: list[float]) -> Fraction:
        """J without rounding, at a place within the patch that starts at `corner`."""
        count, before = len(self.nodes.axes), int(self.nodes.cubic)
        bases = [
            cubic_basis(bool(first > 0), bool(first < last - 1), Fraction(t))
            if before
            else basis(self.order, Fraction(t))
            for first, last, t in zip(corner, self.extent, within[:count], strict=False)
        ]
        block = self.nodes.vectors[tuple(slice(max(i - before, 0), i - before + self.order + 1) for i in corner[::-1])]
        columns = [list(step) for step in self.nodes.exact_steps]
        for index in np.ndindex(block.shape[:3]):
            for axis in range(count):
                slope = math.prod(bases[other][other == axis][index[2 - other]] for other in range(count))
                for component, value in enumerate(block[index].tolist()):
                    columns[axis][component] += slope * Fraction(value)
        return exact_determinant(columns) / exact_determinant(self.nodes.exact_steps)

    def refined(self, patches: tuple[int, ...]) -> Self:
        """The very same map on patches of half the size, of which the first `patches`, x first, are kept."""
        grid, vectors = self.nodes.grid, self.nodes.vectors
        for axis, count in enumerate(patches[: len(self.nodes.axes)]):
            coarse = np.moveaxis(vectors, 2 - axis, 0)
            fine = np.zeros((2 * len(coarse) + self.order, *coarse.shape[1:]))
            for shift in range(self.order + 2):
                fine[shift::2][: len(coarse)] += math.comb(self.order + 1, shift) / 2**self.order * coarse
            vectors = np.moveaxis(fine[self.order : 2 * self.order + count], 0, 2 - axis)
        size, spacing = list(grid.size), list(grid.spacing)
        for position, axis in enumerate(self.nodes.axes):
            size[axis], spacing[axis] = vectors.shape[2 - position], spacing[axis] / 2
        origin = tuple(self.points(np.full(3, (1 - self.order) / 4)).tolist())
        halved = Grid(tuple(size), tuple(spacing), origin, grid.direction)
        return replace(self, nodes=Field(np.ascontiguousarray(vectors), halved))
