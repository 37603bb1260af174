"""The space halfway between two scans. Both are moved there, so neither is spared interpolation."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import sqrtm
from scipy.optimize import linear_sum_assignment

from sitktopo.core.field import Bounds, Field
from sitktopo.core.workers import Workers
from sitktopo.correction.final import correct_in_place
from sitktopo.inversion import ExtrapolatedField
from sitktopo.registration import operators
from sitktopo.registration.displacements import as_field
from sitktopo.registration.domain import ImageDomain, Matrix, Scan, Volume
from sitktopo.registration.level import Coarse, Level, Problem
from sitktopo.registration.metrics.ssd import SquaredDifferences
from sitktopo.registration.terms.base import Force

# A half is inverted once its J is above this.
LEAST_HALF = 0.02


def halfway_of(problem: Problem) -> Problem:
    """The pair on the space between them, whose lattice is halfway too, so that interpolation blurs both alike."""
    domain, *to_indices = _space_between(problem.fixed.domain, problem.moving.domain, problem.affine)
    empty, from_space = Scan(domain, domain.zeros(0)), np.linalg.inv(domain.to_physical)
    first, second = (
        replace(problem, fixed=empty, moving=scan, affine=scan.domain.to_physical @ own @ from_space, seed=None)
        for scan, own in zip((problem.fixed, problem.moving), to_indices, strict=True)
    )
    return replace(second, opposite=first)


def one_sided(halfway: Problem) -> Problem:
    """With the first scan resampled into the space, and fixed there."""
    assert halfway.opposite
    return replace(halfway, fixed=halfway.opposite.warp(None), opposite=None)


def split(workers: Workers, whole: Coarse) -> Coarse:
    """The two halves of a displacement that `one_sided` has led to."""
    half = whole.displacement / np.float32(2)
    back = -half
    for _ in range(4):
        back = -operators.sample(workers, half, operators.IDENTITY, whole.domain.zeros(3), back)
    return Coarse(whole.domain, np.concatenate([back, -back]))


def joined(halfway: Problem, halves: Volume, onto: ImageDomain) -> Volume:
    """The displacement on a domain of the first scan that goes back along its half, and on along the other.

    Like any solver's, it comes before the pair's affine map.
    """
    assert halfway.opposite
    workers, domain = halfway.workers, halfway.fixed.domain
    to_space = onto.indices_in(domain, np.linalg.inv(halfway.opposite.affine))
    # The first scan's nodes, in the axes in which a half is a field.
    placed = ImageDomain(onto.shape, np.diag([*domain.spacing, 1]) @ to_space)
    first, back = as_field(domain, halves[:3]), Field(np.zeros((*onto.shape, 3), np.float32), placed.grid)
    correct_in_place(first, Bounds.uniform(LEAST_HALF), workers, unfolds_rim=False)
    ExtrapolatedField(first, workers).invert(back, tolerance=1e-4)
    del first
    moves = _turned(np.linalg.inv(placed.to_physical), np.moveaxis(back.vectors, -1, 0), onto.zeros(3))
    del back
    return _turned(
        np.linalg.inv(to_space), operators.sample(workers, halves[3:], to_space, onto.zeros(3), moves), moves
    )


def _turned(matrix: NDArray[np.floating], vectors: Volume, out: Volume) -> Volume:
    """Adds the vectors, through the matrix's linear part, to `out`."""
    for z in range(out.shape[1]):
        out[:, z] += np.einsum("ac,cyx->ayx", matrix[:3, :3].astype(np.float32), vectors[:, z])
    return out


def level_of(problem: Problem, spacing: float = 0.0) -> Level:
    return HalfwayLevel(problem, spacing) if problem.opposite else Level(problem, spacing)


class HalfwayLevel(Level):
    """Its displacement is the first scan's half and then the second's. Exchanging them only negates the force."""

    shares = (-0.5, 0.5)

    def __init__(self, problem: Problem, spacing: float) -> None:
        assert problem.opposite
        domain, self._sides = problem.fixed.domain, (problem.opposite, problem)
        self._rooms = [domain.zeros(len(problem.weights) + 1) for _ in self._sides]
        # Each metric sees the other side's warped scan in place.
        first, second = (Scan(domain, room[:-1]) for room in self._rooms)
        super().__init__(replace(problem, fixed=first), spacing)
        is_symmetric = issubclass(problem.metric, SquaredDifferences)
        self._back = None if is_symmetric else Level(replace(problem.opposite, fixed=second))

    def own_force(self, displacement: Volume | None, longest_step: float, *unused: Any) -> Force:
        assert displacement is not None
        for side, half, room in zip(self._sides, np.split(displacement, 2), self._rooms, strict=True):
            side.warp(half, room)
        (first, second), weight = (room[:-1] for room in self._rooms), self._rooms[1][-1]
        weight *= self._rooms[0][-1]
        if self._back is None:
            return self.compare(second, weight, longest_step, fixed_share=0.5)
        weight *= np.float32(0.5)
        for metric in (*self.metrics, *self._back.metrics):
            metric.refresh()
        onward, back = self.compare(second, weight, longest_step), self._back.compare(first, weight, longest_step)
        onward.volumes[:3] -= back.volumes[:3]
        onward.volumes[3] += back.volumes[3]
        value, curvature = (onward.value + back.value) / 2, (onward.mean_curvature + back.mean_curvature) / 2
        return Force(value, 2 * onward.total_weight, curvature, onward.volumes)


def _space_between(first: ImageDomain, second: ImageDomain, affine: Matrix) -> tuple[ImageDomain, Matrix, Matrix]:
    """The domain, and the maps from its indices to each scan's."""
    centres = [np.eye(4), np.eye(4)]
    for matrix, domain in zip(centres, (first, second), strict=True):
        matrix[:3, 3] = (domain.size - 1) / 2
    across, count = np.linalg.solve(centres[1], first.indices_in(second, affine) @ centres[0]), first.dimension
    # The second scan's axes are put in the first one's order and sense, so that what is left has a root.
    cosines = (across[:3, :3] * second.spacing[:, None] / first.spacing)[:count, :count]
    rows, columns = linear_sum_assignment(-np.abs(cosines))
    order = np.diag(np.arange(4) >= count).astype(float)
    order[rows, columns] = np.where(cosines[rows, columns] < 0, -1, 1)
    rest = order.T @ across
    rest[count:3], rest[:, count:3] = np.eye(4)[count:3], np.eye(4)[:, count:3]
    root = np.real(sqrtm(rest))
    to_indices = centres[0] @ np.linalg.inv(root), centres[1] @ order @ root
    boxes = []
    for own, domain in zip(to_indices, (first, second), strict=True):
        corners = np.array([(*corner, 1) for corner in product(*((0, n - 1) for n in domain.size))])
        boxes.append(np.linalg.solve(own, corners.T)[:3])
    # Within the lattice of the scans' own voxels, where those coincide.
    phase = (((first.size - 1) / 2 % 1) + np.abs(order[:3, :3].T) @ ((second.size - 1) / 2 % 1)) / 2
    low, high = np.max([box.min(axis=1) for box in boxes], axis=0), np.min([box.max(axis=1) for box in boxes], axis=0)
    shift = np.eye(4)
    shift[:count, 3] = (np.floor(low - phase + 0.5) + phase)[:count]
    size = np.where(np.arange(3) < count, np.maximum(np.rint(high - shift[:3, 3]) + 1, 2), 1).astype(int)
    spacing = np.sqrt(first.spacing * (np.abs(order[:3, :3].T) @ second.spacing))
    return ImageDomain(tuple(size[::-1].tolist()), np.diag([*spacing, 1])), to_indices[0] @ shift, to_indices[1] @ shift
