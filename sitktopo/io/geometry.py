"""Grids and linear maps as the homogeneous matrices that other tools' files hold."""

import numpy as np

from sitktopo.core.chain import Linear, refuse_huge
from sitktopo.core.grid import Grid
from sitktopo.core.spline import Array
from sitktopo.errors import InputError

# Between LPS and RAS, either way.
FLIP = np.diag([-1.0, -1, 1, 1])
RAS_TO_LPS = np.diag(FLIP)[:3]
# Axes count as square where their cosines are within this.
SKEW = 1e-3


def matrix_of(item: Grid | Linear) -> Array:
    """4 x 4, in LPS. A grid's leads from its indices to its points."""
    count, matrix = len(item.matrix), np.eye(4)
    matrix[:count, :count], matrix[:count, 3] = item.matrix, item.origin if isinstance(item, Grid) else item.offset
    return matrix


def linear_from(matrix: Array, dimension: int = 3) -> Linear:
    refuse_huge(matrix)
    if not np.allclose(matrix[3], [0, 0, 0, 1], rtol=0, atol=1e-5):
        raise InputError("Its matrix is not affine: it must end with the row 0 0 0 1.")
    if dimension == 2 and np.abs(matrix[2, :2]).max() > 1e-6:
        raise InputError("Its matrix leads out of the plane, and the image is 2-D.")
    return Linear(matrix[:dimension, :dimension], matrix[:dimension, 3])


def inverted(matrix: Array) -> Array:
    refuse_huge(matrix)
    if np.linalg.cond(matrix) > 1e14:
        raise InputError("It has a matrix that is flat, and so has no inverse.")
    return np.linalg.inv(matrix).astype(float)


def grid_from(matrix: Array, size: tuple[int, ...]) -> Grid:
    """The inverse of `matrix_of`."""
    count = len(size)
    refuse_huge(matrix)
    spacing = np.linalg.norm(matrix[:count, :count], axis=0)
    if min(size) < 1 or not (np.isfinite(matrix).all() and (spacing > 0).all()):
        raise ValueError(f"its header claims the size {size} and the spacing {spacing.tolist()}")
    direction = matrix[:count, :count] / spacing
    if np.abs(direction.T @ direction - np.eye(count)).max() > SKEW:
        raise InputError("Its grid is sheared, which ITK's geometry can't hold. Resample it onto an orthogonal grid.")
    return Grid(size, *(tuple(each.ravel().tolist()) for each in (spacing, matrix[:count, 3], direction)))


def grid_with(size: tuple[int, ...], spacing: Array, origin: Array, direction: Array) -> Grid:
    """Checked. The columns of `direction` are the axes."""
    return grid_from(matrix_of(Linear(direction * spacing, origin)), size)


def with_time(grid: Grid, count: int, step: float, start: float = 0.0) -> Grid:
    """A series of volumes on that grid. A step that a file leaves unset counts as 1."""
    direction = np.eye(4)
    direction[:3, :3] = np.reshape(grid.direction, (3, 3))
    spacing = (*grid.spacing, step if 0 < step < np.inf else 1.0)
    return Grid((*grid.size, count), spacing, (*grid.origin, start), tuple(direction.ravel().tolist()))
