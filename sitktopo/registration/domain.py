"""Scans as the solvers see them: always three axes, of which the last may have one voxel."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from sitktopo.core.grid import Grid

# One volume is indexed (z, y, x). Several, such as a displacement's x, y and z in voxels, have a leading axis.
Volume = NDArray[np.float32]
# Homogeneous, 4 x 4.
Matrix = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class ImageDomain:
    """A volume's shape, and the map from its indices, x first, to physical points."""

    shape: tuple[int, ...]
    to_physical: Matrix

    @classmethod
    def of(cls, grid: Grid) -> Self:
        to_physical = np.eye(4)
        to_physical[: grid.dimension, : grid.dimension] = grid.matrix
        to_physical[: grid.dimension, 3] = grid.origin
        return cls(grid.layout, to_physical[:, [*grid.axis_order, 3]])

    @property
    def grid(self) -> Grid:
        """With three axes, which need not be square to one another."""
        origin, direction = self.to_physical[:3, 3], (self.to_physical[:3, :3] / self.spacing).ravel()
        return Grid(self.shape[::-1], *(tuple(each.tolist()) for each in (self.spacing, origin, direction)))

    @property
    def size(self) -> NDArray[np.int_]:
        return np.array(self.shape[::-1])

    @property
    def voxels(self) -> int:
        return int(self.size.prod())

    @property
    def dimension(self) -> int:
        return 3 if self.shape[0] > 1 else 2

    @cached_property
    def spacing(self) -> NDArray[np.float64]:
        return np.linalg.norm(self.to_physical[:3, :3], axis=0)

    @property
    def finest(self) -> float:
        return float(self.spacing[: self.dimension].min())

    @property
    def unit(self) -> float:
        """The side of a cube of one voxel's volume. The solvers' lengths are in these mean voxels."""
        return float(self.spacing[: self.dimension].prod() ** (1 / self.dimension))

    @property
    def relative_spacing(self) -> Volume:
        return np.where(self.size > 1, self.spacing / self.unit, 1).astype(np.float32)

    @property
    def centre(self) -> NDArray[np.float64]:
        return (self.to_physical @ [*(self.size - 1) / 2, 1])[:3]

    def resized(self, size: NDArray[np.int_]) -> Self:
        """The same box, cut into other voxels."""
        factors = self.size / size
        scaling = np.diag([*factors, 1])
        scaling[:3, 3] = (factors - 1) / 2
        return type(self)(tuple(size[::-1].tolist()), self.to_physical @ scaling)

    def padded(self, voxels: int) -> Self:
        """With further voxels at each end of each long axis."""
        margin, shift = voxels * (self.size > 1), np.eye(4)
        shift[:3, 3] = -margin
        return type(self)(tuple((self.size + 2 * margin)[::-1].tolist()), self.to_physical @ shift)

    def indices_in(self, other: "ImageDomain", transform: NDArray[np.floating] | None = None) -> Matrix:
        """From this domain's indices, through a physical transform, to the other's."""
        physical = self.to_physical if transform is None else transform @ self.to_physical
        return np.linalg.solve(other.to_physical, physical).astype(np.float64)

    def indices_of(self, points: NDArray[np.floating]) -> NDArray[np.float64]:
        """The continuous indices of physical points, which are rows of three coordinates."""
        to_index = np.linalg.inv(self.to_physical)
        return points @ to_index[:3, :3].T + to_index[:3, 3]

    def points_at(self, indices: NDArray[np.floating]) -> NDArray[np.float64]:
        return indices @ self.to_physical[:3, :3].T + self.to_physical[:3, 3]

    def zeros(self, count: int) -> Volume:
        return np.zeros((count, *self.shape), np.float32)


@dataclass(frozen=True, eq=False)
class Scan:
    """Intensity channels, and a weight from 0 to 1 for each voxel if there is a mask."""

    domain: ImageDomain
    channels: Volume
    mask: Volume | None = None

    @property
    def mass(self) -> Volume:
        """How much each voxel counts as anatomy."""
        return self.channels[0].clip(0, 1) * (1 if self.mask is None else self.mask) + 1e-9

    @property
    def centre_of_mass(self) -> NDArray[np.float64]:
        return self.domain.points_at(self._moments()[0])

    @property
    def width(self) -> float:
        """The side of a cube or square whose mass is as spread out. Resolution and margins hardly change it."""
        return float(np.sqrt(12 * np.sum(self._moments()[1] * self.domain.spacing**2) / self.domain.dimension))

    def _moments(self) -> NDArray[np.float64]:
        """The mean and the variance of the mass's index along each axis."""
        mass, moments = self.mass, np.empty((2, 3))
        for axis, others in enumerate(((0, 1), (0, 2), (1, 2))):
            profile = mass.sum(axis=others, dtype=float)
            moments[0, axis] = mean = np.average(np.arange(len(profile)), weights=profile)
            moments[1, axis] = np.average((np.arange(len(profile)) - mean) ** 2, weights=profile)
        return moments
