"""The families of linear maps, as functions of a few parameters."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from sitktopo.registration.domain import ImageDomain, Matrix

Family = Literal["rigid", "similarity", "affine"]
Vector = NDArray[np.float64]


def nearest_turn(matrices: NDArray[np.float64]) -> NDArray[np.float64]:
    """The rotation nearest to each square matrix."""
    left, _, right = np.linalg.svd(matrices)
    left[..., -1] *= np.sign(np.linalg.det(left @ right))[..., None]
    return left @ right


class Motions:
    """Moves are made in a domain's own axes, about its centre, and measured in its mean voxels."""

    def __init__(self, domain: ImageDomain) -> None:
        self.count, self.axes = domain.dimension, np.eye(4)
        self.axes[:3, :3], self.axes[:3, 3] = domain.to_physical[:3, :3] / domain.spacing * domain.unit, domain.centre
        # The voxels' coordinates along each axis.
        self.lines = [
            (np.arange(n) - (n - 1) / 2) * step for n, step in zip(domain.size, domain.relative_spacing, strict=True)
        ]
        self.radius = float(np.sqrt(np.mean([line.var() for line in self.lines[: self.count]])))

    def unknowns(self, family: Family) -> int:
        turns = self.count * (self.count - 1) // 2
        return self.count + {"rigid": turns, "similarity": turns + 1, "affine": self.count**2}[family]

    def move(self, parameters: Vector) -> Matrix:
        """Shifts, then a whole matrix, or else turns and any growth. A 1 moves a typical point by one voxel."""
        count, move = self.count, np.eye(4)
        move[:count, 3] = parameters[:count]
        rest = parameters[count:] / self.radius
        if len(parameters) == self.unknowns("affine"):
            move[:count, :count] += rest.reshape(count, count)
            return move
        move[:3, :3] = Rotation.from_rotvec(rest[:3] if count == 3 else [0, 0, rest[0]]).as_matrix()
        if len(parameters) == self.unknowns("similarity"):
            move[:count, :count] *= np.exp(rest[-1])
        return move

    def nudges(self, parameters: Vector, step: float = 1e-6) -> NDArray[np.float64]:
        """How the move's upper three rows change with that step of each parameter."""
        move = self.move(parameters)
        return np.array([(self.move(parameters + nudge) - move)[:3] for nudge in step * np.eye(len(parameters))])

    def moved(self, start: Matrix, move: Matrix) -> Matrix:
        return start @ self.axes @ move @ np.linalg.inv(self.axes)

    def nearest(self, affine: Matrix, family: Family, centre: Vector) -> Matrix:
        """The member of that family that is most like the map, and agrees with it at this physical point."""
        if family == "affine":
            return affine
        matrix, nearest = affine[:3, :3], np.eye(4)
        nearest[:3, :3] = nearest_turn(matrix)
        if family == "similarity":
            plane = np.linalg.qr(self.axes[:3, : self.count])[0]
            growth = np.linalg.svd(matrix @ plane, compute_uv=False).prod() ** (1 / self.count)
            nearest[:3, :3] += (growth - 1) * nearest[:3, :3] @ plane @ plane.T
        nearest[:3, 3] = (affine - nearest)[:3] @ [*centre, 1]
        return nearest
