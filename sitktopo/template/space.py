"""The template's space: the mean of linear maps, and a grid for it. Maps are homogeneous matrices, template to scan."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import polar
from scipy.optimize import linear_sum_assignment
from scipy.spatial.transform import Rotation

from sitktopo.core.grid import Grid

Array = NDArray[np.floating]
SAMPLES = 200_000
# Turns whose mean matrix is shorter than this disagree by about 45 degrees, and their mean is nobody's pose.
AGREEING_TURNS = 0.7


class Outline(NamedTuple):
    """Where a scan's anatomy lies. `traits` don't depend on its pose, and `extremes` are points that must be kept."""

    centre: Array
    traits: Array
    extremes: Array

    @classmethod
    def of(cls, grid: Grid, unit: NDArray[np.float32]) -> "Outline":
        """From intensities that run from 0 to about 1."""
        count = len(grid.long_axes)
        stride = max(int((unit.size / SAMPLES) ** (1 / count)), 1)
        values = unit.reshape(grid.shape)[(slice(None, None, stride),) * grid.dimension].clip(0, 1)
        bright = values >= values.mean(dtype=float)
        points = grid.points(np.argwhere(bright)[:, ::-1] * stride)
        variances = np.linalg.eigvalsh(np.cov(points.T, bias=True))[-count:] + min(grid.spacing) ** 2
        grain = np.sqrt(np.abs(np.diff(values.ravel())).mean(dtype=float) + 1e-6)
        traits = np.concatenate([np.log(variances) / 2, np.quantile(values[bright], [0.1, 0.5, 0.9]), [grain]])
        ways = itertools.product((-1, 0, 1), repeat=grid.dimension)
        furthest = [points[(points @ way).argmax()] for way in ways if any(way)]
        half = (np.array(grid.size) - 1) / 2
        faces = grid.points(half + np.vstack([np.diag(half), -np.diag(half)]))
        return cls(points.mean(axis=0), traits, np.vstack([faces, furthest]))


def most_typical(outlines: Sequence[Outline]) -> int:
    traits = np.array([each.traits for each in outlines])
    return int(np.abs(traits - np.median(traits, axis=0)).sum(axis=1).argmin())


def moved(matrix: Array, points: Array) -> Array:
    return points @ matrix[:-1, :-1].T + matrix[:-1, -1]


def homogeneous(linear: Array, source: Array, target: Array) -> Array:
    """With that linear part, and taking the one point to the other."""
    matrix = np.eye(len(linear) + 1)
    matrix[:-1, :-1], matrix[:-1, -1] = linear, target - linear @ source
    return matrix


def rigid_part(matrix: Array, centre: Array) -> Array:
    return homogeneous(polar(matrix[:-1, :-1])[0], centre, moved(matrix, centre))


def between_planes(first: Grid, second: Grid) -> Array:
    """The least motion that lays one slice of a volume in another's plane. For other grids it is none."""
    if len(first.long_axes) == first.dimension:
        return np.eye(first.dimension + 1)
    start, end = (np.cross(*grid.matrix.T[grid.long_axes]) for grid in (first, second))
    end /= np.copysign(np.linalg.norm(end), start @ end)
    across = np.cross(start / np.linalg.norm(start), end)
    turn = Rotation.from_rotvec(across / np.sinc(np.arcsin(np.linalg.norm(across).clip(0, 1)) / np.pi)).as_matrix()
    middle = first.corners().mean(axis=0)
    return homogeneous(turn, middle, middle + end * (end @ (second.origin - middle)))


def to_mean_shape(maps: Sequence[Array], centre: Array) -> Array:
    """The stretch about the centre after which the maps' stretches have no mean in their logarithms.

    So the volume that it gives is the geometric mean of the scans'.
    """
    logarithms = []
    for matrix in maps:
        squares, axes = np.linalg.eigh(matrix[:-1, :-1].T @ matrix[:-1, :-1])
        logarithms.append(axes * np.log(squares) / 2 @ axes.T)
    rates, axes = np.linalg.eigh(np.mean(logarithms, axis=0))
    return homogeneous(axes * np.exp(rates) @ axes.T, centre, centre)


class Space(NamedTuple):
    """`maps` lead from it to each scan."""

    grid: Grid
    centre: Array
    maps: list[Array]


def mean_space(
    maps: Sequence[Array], grids: Sequence[Grid], outlines: Sequence[Outline], seed: int, spacing: Sequence[float]
) -> Space:
    """From the maps out of one scan, the seed. Only where the poses have no mean does the seed keep its own."""
    centre, own = outlines[seed].centre, grids[seed]
    maps = _out_of(to_mean_shape(maps, centre), maps)
    mean_turn, lengths = polar(np.mean([polar(each[:-1, :-1])[0] for each in maps], axis=0))
    has_mean_pose = np.linalg.eigvalsh(lengths).min() > AGREEING_TURNS and np.linalg.det(mean_turn) > 0
    is_shared = all(own.matches(each) for each in grids)
    axes = np.reshape(own.direction, (own.dimension, -1))
    # Slices that lie in different planes of a volume are averaged in the seed's.
    if has_mean_pose and (is_shared or len(own.long_axes) == own.dimension):
        middle = np.mean([moved(each, centre) for each in maps], axis=0)
        maps, centre = _out_of(homogeneous(mean_turn, centre, middle), maps), middle
        if is_shared and not spacing:
            return Space(Grid(own.size, own.spacing, own.origin, own.direction), centre, maps)
        if not all(np.allclose(each.direction, own.direction, atol=1e-4) for each in grids):
            axes = _square(mean_turn @ axes) if len(own.long_axes) == own.dimension else axes
    return Space(_grid_around(maps, grids, outlines, own, axes, centre, spacing), centre, maps)


def _out_of(change: Array, maps: Sequence[Array]) -> list[Array]:
    back = np.linalg.inv(change)
    return [each @ back for each in maps]


def _square(axes: Array) -> Array:
    """The nearest that lie along x, y and z."""
    rows, columns = linear_sum_assignment(-np.abs(axes))
    square = np.zeros_like(axes)
    square[rows, columns] = np.sign(axes[rows, columns])
    return square


def _grid_around(
    maps: Sequence[Array],
    grids: Sequence[Grid],
    outlines: Sequence[Outline],
    seed: Grid,
    axes: Array,
    centre: Array,
    spacing: Sequence[float],
) -> Grid:
    """With the scans' median spacing and reach along each axis."""
    lows, highs, steps = [], [], []
    for matrix, grid, outline in zip(maps, grids, outlines, strict=True):
        places = np.linalg.solve(axes, (moved(np.linalg.inv(matrix), outline.extremes) - centre).T)
        lows.append(places.min(axis=1))
        highs.append(places.max(axis=1))
        cosines = np.linalg.solve(np.reshape(grid.direction, axes.shape), matrix[:-1, :-1] @ axes)
        steps.append(np.take(grid.spacing, linear_sum_assignment(-np.abs(cosines.T))[1]))
    low, high = np.median(lows, axis=0), np.median(highs, axis=0)
    step = np.broadcast_to(spacing or np.median(steps, axis=0), low.shape).astype(float)
    is_long = np.array(seed.size) > 1
    size = np.where(is_long, np.maximum(np.ceil((high - low) / step - 1e-3) + 1, 2), 1).astype(int)
    origin = centre + axes @ (is_long * (low + high - (size - 1) * step) / 2)
    return Grid(tuple(size.tolist()), tuple(step.tolist()), tuple(origin.tolist()), tuple(axes.ravel().tolist()))


def as_moves(matrix: Array, grid: Grid, before: Array | float = 0.0) -> NDArray[np.float64]:
    """The displacements, on a grid, of that linear map after the displacements `before`."""
    moves = np.empty((*grid.shape, grid.dimension))
    moves[...] = before
    indices = np.moveaxis(np.indices(grid.shape[1:], float)[::-1], 0, -1)
    first = grid.points(np.concatenate([indices, np.zeros_like(indices[..., :1])], axis=-1))
    for number, plane in enumerate(moves):
        nodes = first + number * grid.matrix[:, -1]
        plane[...] = moved(matrix, nodes + plane) - nodes
    return moves
