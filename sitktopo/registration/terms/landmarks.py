"""Landmark pairs as a term: stiff springs in place of the constraints of the Beltrami paper's (7)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sitktopo.core.spline import Array, Spline
from sitktopo.registration import tuning
from sitktopo.registration.displacements import as_field
from sitktopo.registration.domain import ImageDomain, Matrix, Volume
from sitktopo.registration.level import Level, Problem
from sitktopo.registration.motions import nearest_turn
from sitktopo.registration.terms.base import Force, Springs

# In voxels: a force reaches this far around its landmark, since smoothing would flatten a pull on one cell.
SPREAD = 2


@dataclass(frozen=True)
class Landmarks:
    """Physical points with three coordinates."""

    fixed: Array
    moving: Array
    weight: float = tuning.LANDMARK_WEIGHT

    def on(self, level: Level) -> "LandmarkSprings":
        return LandmarkSprings(level.domain, self.fixed, self._targets(level.problem), self.weight)

    def fit(self, domain: ImageDomain) -> Matrix:
        return _fit_affine(domain, self.fixed, self.moving)

    def miss(self, affine: Matrix) -> float:
        """Under that map, as an RMS."""
        gaps = self.fixed @ affine[:3, :3].T + affine[:3, 3] - self.moving
        return float(np.sqrt(np.mean(np.sum(gaps**2, axis=1))))

    def _targets(self, problem: Problem) -> Array:
        """Where the solver's displacement should take the fixed points, since the rest of the map follows it."""
        affine, domain, start = problem.onward
        targets = np.linalg.solve(affine[:3, :3], (self.moving - affine[:3, 3]).T).T
        if start is not None:
            local = Spline(as_field(domain, start), 1)
            indices = local.preimages(domain.indices_of(targets) * domain.spacing, problem.workers) / domain.spacing
            targets = domain.points_at(indices)
        return targets.astype(float)


class LandmarkSprings(Springs):
    """Half the weight times the summed squared gaps."""

    def __init__(self, domain: ImageDomain, fixed: Array, targets: Array, weight: float) -> None:
        self.domain, self.weight, places = domain, weight, domain.indices_of(fixed)
        self._wanted = ((domain.indices_of(targets) - places) * domain.spacing * (domain.size > 1)).T
        self.count, places = len(places), places.clip(0, domain.size - 1)
        first = np.minimum(places.astype(int), np.maximum(domain.size - 2, 0))
        sides = np.array(list(np.ndindex(2, 2, 2)))[:, None]
        self._nodes = self._numbers(np.minimum(first + sides, domain.size - 1))
        self._shares = np.where(sides, places - first, 1 - (places - first)).prod(axis=-1)
        reach = SPREAD * (domain.size > 1)
        around = np.rint(places).astype(int) + (np.array(list(np.ndindex(*2 * reach + 1))) - reach)[:, None]
        inside = around.clip(0, domain.size - 1)
        self._around = self._numbers(inside)
        self._nearness = np.exp(-0.5 * ((around - places) ** 2).sum(axis=-1)) * (around == inside).all(axis=-1)

    def add_force(self, displacement: Volume, total: Force, longest_step: float) -> Force:
        gaps = self._wanted / self.domain.spacing[:, None] - self._at_landmarks(displacement)
        lengths = np.linalg.norm(gaps * self.domain.relative_spacing[:, None], axis=0)
        steps = gaps / np.maximum(lengths / min(longest_step, 1), 1)
        weights = self.weight * total.mean_curvature * self._nearness
        _scatter(np.vstack([steps, np.ones(len(lengths))]), self._around, weights, total.volumes)
        return total

    def add_gradient(self, moves: Volume, curvature: float, out: Volume) -> float:
        gaps, weight = self._at_landmarks(moves) - self._wanted, self.weight * curvature
        _scatter(weight * np.vstack([gaps, np.ones(gaps.shape[1])]), self._nodes, self._shares, out)
        return weight * float(np.sum(gaps**2)) / 2

    def add_product(self, vectors: Volume, curvature: float, out: Volume) -> None:
        _scatter(self.weight * curvature * self._at_landmarks(vectors), self._nodes, self._shares, out)

    def _at_landmarks(self, vectors: Volume) -> Array:
        return (vectors.reshape(3, -1)[:, self._nodes] * self._shares).sum(axis=1)

    def _numbers(self, indices: NDArray[np.intp]) -> NDArray[np.intp]:
        return np.ravel_multi_index(tuple(np.moveaxis(indices, -1, 0)[::-1]), self.domain.shape)


def _scatter(values: Array, nodes: NDArray[np.intp], shares: Array, out: Volume) -> None:
    for component, own in zip(out, values, strict=True):
        np.add.at(component.reshape(-1), nodes, (own * shares).astype(np.float32))


def nearest_nodes(domain: ImageDomain, points: Array) -> NDArray[np.bool_]:
    marked = np.zeros(domain.shape, bool)
    marked[tuple(np.rint(domain.indices_of(points)).clip(0, domain.size - 1).astype(int).T[::-1])] = True
    return marked


def _fit_affine(domain: ImageDomain, fixed: Array, moving: Array) -> Matrix:
    """By least squares. Where the landmarks are too few or flat for that, or it would mirror, a shift."""
    affine, axes = np.eye(4), (domain.to_physical[:3, :3] / domain.spacing)[:, : domain.dimension]
    spans, moves = (fixed - fixed.mean(axis=0)) @ axes, (moving - fixed - (moving - fixed).mean(axis=0)) @ axes
    slopes, _, rank, _ = np.linalg.lstsq(spans, moves, rcond=0.05)
    if rank == domain.dimension and np.linalg.det(np.eye(rank) + slopes) > 0.01:
        affine[:3, :3] += axes @ slopes.T @ axes.T
    elif rank == domain.dimension - 1:
        # Three points in a volume, or two in a plane, still fix a turn.
        affine[:3, :3] += axes @ (nearest_turn((spans + moves).T @ spans) - np.eye(rank + 1)) @ axes.T
    affine[:3, 3] = moving.mean(axis=0) - affine[:3, :3] @ fixed.mean(axis=0)
    return affine
