"""A displacement field and Jacobian bounds, laid out for the kernels."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sitktopo.core.grid import Grid, coordinates
from sitktopo.errors import InputError

# ANTs marks the nodes that it has no value for with the largest float. cython/common/lattice.pxd has the same limit.
UNDEFINED_FROM = 1e30


def exact_determinant(columns: list[list[Fraction]]) -> Fraction:
    a, b, c = columns
    return sum((a[i - 2] * (b[i - 1] * c[i] - b[i] * c[i - 1]) for i in range(3)), Fraction(0))


class Field:
    """Vectors in millimetres on a grid, shared with the array given and not copied.

    `vectors` is indexed (z, y, x, component), whatever the dimension. A plane has one z: an axis of one node
    goes there, wherever the grid has it. A node goes by its position in the flattened array, and a cell by
    its first node. It is interpolated linearly, or if `cubic` as 3D Slicer does.

    A block of a larger field has that field's grid as `whole`, and starts there at the node `start`, z first.
    """

    def __init__(
        self,
        vectors: NDArray[Any],
        grid: Grid,
        cubic: bool = False,
        whole: Grid | None = None,
        start: tuple[int, ...] = (0, 0, 0),
    ) -> None:
        self.grid, self.cubic, self.whole, self.start = grid, cubic, whole or grid, start
        self.axes = grid.long_axes
        if len(self.axes) < 2:
            raise InputError(f"A field of size {grid.size} has no cells: at least two axes need two or more nodes.")
        self.shape = grid.layout
        self.vectors = vectors.reshape(*self.shape, grid.dimension)

        direction = np.eye(3)
        direction[: grid.dimension, : grid.dimension] = np.reshape(grid.direction, (grid.dimension, -1))
        if not (
            np.isfinite([*grid.direction, *grid.origin]).all()
            and all(1e-20 < step < 1e20 for step in grid.spacing)
            and abs(np.linalg.det(direction)) > 1e-6
        ):
            raise InputError(f"The field's geometry is degenerate ({grid}). Mend its header.")
        spacing = [grid.spacing[axis] for axis in self.axes]
        if self.planar:
            # J doesn't depend on a plane's thickness; this one keeps its cells well scaled.
            spacing.append(float(np.sqrt(spacing[0] * spacing[1])))
        self.exact_steps = [
            [Fraction(cosine) * Fraction(step) for cosine in direction[:, axis].tolist()]
            for axis, step in zip(grid.axis_order, spacing, strict=True)
        ]
        self.steps = [float(value) for step in self.exact_steps for value in step]
        self.inverse_volume = float(1 / exact_determinant(self.exact_steps))

    def copy(self) -> "Field":
        return Field(self.vectors.copy(), self.grid, self.cubic, self.whole, self.start)

    @property
    def planar(self) -> bool:
        return len(self.axes) == 2

    @property
    def cell_shape(self) -> tuple[int, ...]:
        return tuple(max(n - 1, 1) for n in self.shape)

    @property
    def nodes(self) -> NDArray[Any]:
        """The vectors as one row a node."""
        return self.vectors.reshape(-1, self.grid.dimension)

    @property
    def corner_offsets(self) -> NDArray[np.intp]:
        """From a cell to its four or eight corners, x fastest."""
        offsets = [0, 1, self.shape[2], self.shape[2] + 1]
        if not self.planar:
            offsets += [offset + self.shape[1] * self.shape[2] for offset in offsets]
        return np.array(offsets, np.intp)

    def crop_to_cells(self, by_node: NDArray[Any]) -> NDArray[Any]:
        """A view of the entries that name a cell."""
        return by_node[tuple(slice(n) for n in self.cell_shape)]

    def over_corners(self, by_node: NDArray[Any], combine: np.ufunc) -> NDArray[Any]:
        """One value a cell, combined from its corners'."""
        if not self.planar:
            by_node = combine(by_node[:-1], by_node[1:])
        by_node = combine(by_node[:, :-1], by_node[:, 1:])
        return combine(by_node[..., :-1], by_node[..., 1:])

    def cells_where(self, by_cell: NDArray[np.bool_]) -> NDArray[np.intp]:
        return np.ravel_multi_index(np.nonzero(by_cell), self.shape)

    @property
    def outer_faces(self) -> NDArray[np.intp]:
        """For the near and the far face of each axis, z first: 1 if it bounds the whole field."""
        ends = np.array([np.equal(self.start, 0), np.add(self.start, self.shape) == self.whole.layout])
        return (ends & (np.array(self.shape) > 1)).astype(np.intp)

    @property
    def seams(self) -> NDArray[np.intp]:
        """Likewise the faces that a block shares with others."""
        return (np.array(self.shape) > 1) - self.outer_faces

    def layers(self, faces: NDArray[np.intp], depth: int = 1) -> NDArray[np.bool_]:
        """The nodes in so many layers at each of these faces."""
        nodes = np.zeros(self.shape, bool)
        for side, axis in np.argwhere(faces):
            nodes.swapaxes(0, axis)[slice(-depth, None) if side else slice(depth)] = True
        return nodes

    def border(self) -> NDArray[np.bool_]:
        return self.layers(self.outer_faces)

    def in_whole(self, nodes: Any) -> Any:
        """The numbers that these nodes, or cells, have in the whole field."""
        indices = np.unravel_index(nodes, self.shape)
        return np.ravel_multi_index(
            [i + first for i, first in zip(indices, self.start, strict=True)], self.whole.layout
        )

    def indices(self, nodes: NDArray[np.intp]) -> NDArray[np.intp]:
        """The nodes' indices along the axes that have cells, x first."""
        return np.stack(np.unravel_index(nodes, self.shape)[::-1][: len(self.axes)], axis=-1)

    def grid_indices(self, indices: NDArray[Any]) -> NDArray[np.float64]:
        """Indices along the axes that have cells, as the grid's own."""
        whole = np.zeros((*indices.shape[:-1], self.grid.dimension))
        whole[..., self.axes] = indices
        return whole

    def cell_centres(self, cells: NDArray[np.intp]) -> NDArray[np.float64]:
        return self.grid.points(self.grid_indices(self.indices(cells) + 0.5))

    def describe_cell(self, cell: int) -> str:
        centre = self.cell_centres(np.array([cell]))
        return f"the cell at index {self.whole.index_of(self.in_whole(cell))}, {coordinates(centre)} mm"

    def within_plane(self, changes: NDArray[Any]) -> NDArray[Any]:
        """For one slice of a volume, without the part that leaves the plane. That part doesn't change J."""
        if len(self.axes) == self.grid.dimension:
            return changes
        steps = np.reshape(self.steps, (3, 3))
        return changes - (changes @ np.cross(*steps[:2]) * self.inverse_volume)[..., None] * steps[2]

    def undefined_nodes(self) -> NDArray[np.bool_]:
        undefined = np.empty(self.shape, bool)
        for z, plane in enumerate(self.vectors):
            undefined[z] = ~(np.abs(plane) < UNDEFINED_FROM).all(axis=-1)
        return undefined


@dataclass(frozen=True)
class Bounds:
    """Limits on J, each one number or one a node. A cell takes the strictest of its corners'."""

    lower: NDArray[np.float64]
    upper: NDArray[np.float64]

    @classmethod
    def uniform(cls, lower: float, upper: float = np.inf) -> "Bounds":
        return cls(np.array([lower], float), np.array([upper], float))

    @property
    def varies(self) -> bool:
        return self.lower.size > 1 or self.upper.size > 1

    @property
    def widest(self) -> tuple[float, float]:
        return float(self.lower.min()), float(self.upper.max())

    def inset(self, share: float) -> "Bounds":
        """Narrower by a share of each bound, or of 1, but well short of the other. The kernels do the same."""
        room = np.minimum(8 * (self.upper - self.lower), UNDEFINED_FROM)
        lower, upper = (share * np.minimum(np.maximum(np.abs(side), 1), room) for side in (self.lower, self.upper))
        return Bounds(self.lower + lower, self.upper - upper)

    def divided(self, factor: Fraction) -> "Bounds":
        """Bounds on J / factor, for a positive factor, rounded inward."""
        if factor == 1:
            return self
        return Bounds(self.lower / float(factor) * (1 + 1e-15), self.upper / float(factor) * (1 - 1e-15))

    def by_cell(self, field: Field) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Arrays that broadcast to the field's cells."""
        return (
            field.over_corners(self.lower, np.maximum) if self.lower.size > 1 else self.lower,
            field.over_corners(self.upper, np.minimum) if self.upper.size > 1 else self.upper,
        )

    def of_cells(self, field: Field, cells: NDArray[np.intp]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        corners = cells[:, None] + field.corner_offsets
        lower, upper = (bound.ravel()[corners % bound.size] for bound in (self.lower, self.upper))
        return lower.max(axis=1), upper.min(axis=1)

    def of_cell(self, field: Field, cell: int) -> tuple[float, float]:
        lower, upper = self.of_cells(field, np.array([cell]))
        return float(lower[0]), float(upper[0])
