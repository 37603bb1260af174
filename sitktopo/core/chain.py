"""The parts of a composite transform: linear maps, splines and fields."""

from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from sitktopo.core.field import UNDEFINED_FROM, Field, exact_determinant
from sitktopo.core.grid import Grid
from sitktopo.core.spline import Array, Spline
from sitktopo.errors import InputError


def refuse_huge(*matrices: ArrayLike) -> None:
    """ITK decomposes every matrix that it is given, and never ends once the squares of its entries overflow."""
    if not all((np.abs(np.asarray(each, float)) < UNDEFINED_FROM).all() for each in matrices):
        raise InputError(
            f"Its matrix holds NaN, infinity or a number beyond {UNDEFINED_FROM:g}. If an optimizer made it, that has "
            "diverged."
        )


@dataclass(frozen=True, eq=False)
class Linear:
    """x -> matrix x + offset."""

    matrix: Array
    offset: Array

    @property
    def jacobian(self) -> Fraction:
        whole = np.eye(3)
        whole[: len(self.offset), : len(self.offset)] = self.matrix
        return exact_determinant([[Fraction(value) for value in row] for row in whole.tolist()])

    def after(self, inner: "Linear") -> "Linear":
        return Linear(self.matrix @ inner.matrix, self.matrix @ inner.offset + self.offset)

    def apply(self, points: Array) -> Array:
        return np.einsum("ac,...c->...a", self.matrix, points) + self.offset

    def undo(self, points: Array) -> Array:
        return np.einsum("ac,...c->...a", np.linalg.pinv(self.matrix), points - self.offset)

    def inverse(self) -> "Linear":
        return Linear(np.linalg.inv(self.matrix).astype(float), self.undo(np.zeros(len(self.offset))))

    def carry(self, grid: Grid) -> Grid:
        """Where a grid's nodes land."""
        direction = self.matrix @ np.reshape(grid.direction, self.matrix.shape)
        origin = self.apply(np.array(grid.origin))
        return replace(grid, origin=tuple(origin.tolist()), direction=tuple(direction.ravel().tolist()))


# One step of a transform. Lists of them are in the order in which they act on a point.
Part = Linear | Spline | Field


def as_spline(part: Spline | Field) -> Spline:
    return part if isinstance(part, Spline) else Spline(part, 3 if part.cubic else 1)
