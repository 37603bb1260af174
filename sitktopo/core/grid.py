"""Where an image's nodes lie in physical space."""

import itertools
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sitktopo.errors import InputError


class Stated(NamedTuple):
    """The numbers of a NIfTI header that some tools count in, in place of millimetres."""

    # In millimetres, that of the header's matrices.
    unit: float
    # For each axis, pixdim over the spacing in millimetres.
    pixdim_ratios: tuple[float, ...]


@dataclass(frozen=True)
class Grid:
    """ITK's geometry: x first, LPS millimetres, `direction` row by row. Arrays on it are indexed z, y, x."""

    size: tuple[int, ...]
    spacing: tuple[float, ...]
    origin: tuple[float, ...]
    direction: tuple[float, ...]
    stated: Stated | None = field(default=None, compare=False, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        if any(abs(cosine) >= 1e30 for cosine in self.direction):
            raise InputError("Its matrix of directions holds a huge number, where cosines belong. Check its header.")

    @property
    def unit(self) -> float:
        """That of its header's matrices, in millimetres."""
        return self.stated.unit if self.stated else 1.0

    @property
    def pixdim(self) -> NDArray[np.float64]:
        """The voxel sizes that its header states, which an edit can leave at odds with the spacing."""
        return np.multiply(self.spacing, self.stated.pixdim_ratios[: self.dimension] if self.stated else 1.0)

    def stated_like(self, image: "Grid | None") -> Self:
        """The same nodes, counted as in that image's header."""
        return replace(self, stated=image.stated) if image and image.dimension == self.dimension else self

    @property
    def dimension(self) -> int:
        return len(self.size)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.size[::-1]

    @property
    def long_axes(self) -> list[int]:
        """The axes that have more than one node."""
        return [axis for axis, n in enumerate(self.size) if n > 1]

    @property
    def axis_order(self) -> list[int]:
        """The kernels' x, y and z. An axis of one node, or a 2-D grid's missing one, comes last."""
        return self.long_axes + [axis for axis in range(3) if axis not in self.long_axes]

    @property
    def layout(self) -> tuple[int, ...]:
        """The shape of the kernels' arrays. The values keep their order in memory."""
        return tuple((*self.size, 1)[axis] for axis in reversed(self.axis_order))

    @property
    def matrix(self) -> NDArray[np.float64]:
        """Its columns are the physical steps along the axes."""
        return np.reshape(self.direction, (self.dimension, self.dimension)) * np.array(self.spacing)

    def points(self, indices: ArrayLike) -> NDArray[np.float64]:
        """The physical positions of continuous indices, given along the last axis."""
        return np.asarray(indices, float) @ self.matrix.T + self.origin

    def corners(self) -> NDArray[np.float64]:
        """The positions of the outermost nodes, one a row."""
        return self.points(list(itertools.product(*((0, n - 1) for n in self.size))))

    def holds(self, points: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Whether each point lies within the voxels."""
        indices = np.linalg.solve(self.matrix, (points - self.origin).T).T
        return np.asarray(((indices >= -0.5) & (indices < np.array(self.size) - 0.5)).all(axis=-1))

    def index_of(self, node: int) -> tuple[int, ...]:
        """The index, x first, of a position in a flattened array."""
        return tuple(int(i) for i in np.unravel_index(node, self.shape)[::-1])

    def cell_grid(self) -> Self:
        """The grid of the cells' centres. An axis of one node keeps it."""
        return replace(
            self,
            size=tuple(max(n - 1, 1) for n in self.size),
            origin=tuple(self.points([0.5 * (n > 1) for n in self.size]).tolist()),
        )

    def same_dimension_as(self, other: "Grid") -> bool:
        """Whether both are planes, both one-slice volumes, or both volumes."""
        return (self.dimension, len(self.long_axes)) == (other.dimension, len(other.long_axes))

    def matches(self, other: "Grid") -> bool:
        """Whether the nodes coincide, up to what single-precision file headers lose."""
        if self.size != other.size:
            return False
        corners = np.vstack([np.zeros(self.dimension), np.diag(np.array(self.size) - 1)])
        gap = np.abs(self.points(corners) - other.points(corners)).max()
        return bool(gap <= 1e-3 * min(self.spacing) + 1e-6 * np.abs(self.origin).max())

    def __str__(self) -> str:
        return (
            f"size {self.size}, spacing {coordinates(self.spacing)}, origin {coordinates(self.origin)}, "
            f"direction {coordinates(self.direction)}"
        )


def coordinates(values: ArrayLike) -> str:
    """Numbers as messages show them."""
    return "(" + ", ".join(f"{value + 0.0:.6g}" for value in np.ravel(values)) + ")"
