"""Rigid bodies as a term: each is drawn onto the turn and shift that fit it best."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from sitktopo.core.spline import Array
from sitktopo.registration import operators, tuning
from sitktopo.registration.domain import ImageDomain, Volume
from sitktopo.registration.level import Level, Problem
from sitktopo.registration.motions import nearest_turn
from sitktopo.registration.terms.base import Springs


@dataclass(frozen=True)
class Bodies:
    """The indices, x first, of the nodes that must move rigidly, and the number of each one's body."""

    domain: ImageDomain
    indices: NDArray[np.intp]
    numbers: NDArray[np.intp]

    @classmethod
    def of(cls, domain: ImageDomain, mask: NDArray[Any]) -> Self:
        """A body is a connected part of one value. The nodes beside it join it, since they shape its outer voxels."""
        bodies, count = np.zeros(mask.shape, np.int32), 0
        values = np.zeros(mask.shape, np.int32)
        values[mask != 0] = np.unique(mask[mask != 0], return_inverse=True)[1] + 1
        for value, box in enumerate(ndimage.find_objects(values), 1):
            parts, found = ndimage.label(values[box] == value)
            bodies[box] += np.where(parts, parts + count, 0).astype(np.int32)
            count += found
        beside = ndimage.grey_dilation(bodies, footprint=ndimage.generate_binary_structure(3, 1))
        bodies = np.where(bodies, bodies, beside)
        return cls(domain, np.argwhere(bodies)[:, ::-1], bodies[bodies > 0].astype(np.intp))

    def on(self, level: Level) -> "RigidSprings":
        return RigidSprings(self, level.problem, level.domain)


class RigidSprings(Springs):
    """A coarse node belongs to one body, and is held by the share of its voxel that bodies fill."""

    reweighs_often = True

    def __init__(self, bodies: Bodies, problem: Problem, domain: ImageDomain) -> None:
        self.domain, self._workers = domain, problem.workers
        to_level = bodies.domain.indices_in(domain)
        indices = np.rint(bodies.indices * np.diag(to_level)[:3] + to_level[:3, 3]).astype(np.intp)
        numbers = np.ravel_multi_index(tuple(indices.clip(0, domain.size - 1).T[::-1]), domain.shape)
        self.nodes, first, counts = np.unique(numbers, return_index=True, return_counts=True)
        self._shares = np.minimum(counts * domain.voxels / bodies.domain.voxels, 1)
        self._body = np.unique(bodies.numbers[first], return_inverse=True)[1]
        self._masses = np.bincount(self._body, self._shares)
        # From here on, coordinates are rows, in millimetres along the domain's axes.
        self._places = np.array(np.unravel_index(self.nodes, domain.shape)[::-1]) * domain.spacing[:, None]
        self._arms = self._centred(self._places)
        axes, count = domain.to_physical[:3, :3] / domain.spacing, domain.dimension
        self._stretch = np.eye(3)
        self._stretch[:count, :count] = np.linalg.solve(axes, problem.onward.affine[:3, :3] @ axes)[:count, :count]
        self._start = problem.onward.on(problem.workers, domain)
        # The gaps so far, which are the multipliers of an augmented Lagrangian.
        self._arrears, self._weak = np.zeros(self._places.shape), tuning.WEAK_RIGID_WEIGHT

    def reweigh(self, displacement: Volume, room: Volume) -> None:
        self._arrears += self._gaps(displacement.reshape(3, -1)[:, self.nodes] * self.domain.spacing[:, None])
        growth = min(tuning.RIGID_GROWTH, 10 * tuning.RIGID_WEIGHT / self._weak)
        self._arrears, self._weak = self._arrears / growth, self._weak * growth

    def linearise(self, displacement: Volume, unit: float, out: Volume) -> float:
        """A model's rows would hold a body in place as much as in shape, so they start weak, and the arrears add up."""
        return super().linearise(displacement, unit * self._weak / tuning.RIGID_WEIGHT, out)

    def hold(self, displacement: Volume) -> None:
        spacing = self.domain.spacing[:, None]
        gaps = self._gaps(displacement.reshape(3, -1)[:, self.nodes] * spacing) / spacing
        # What surrounds a body follows it, or the two would tear apart.
        pull = self.domain.zeros(4)
        pull.reshape(4, -1)[:, self.nodes] = np.vstack([gaps * self._shares, self._shares])
        spread = operators.convolve(self._workers, pull, operators.gaussian(1.0), np.empty_like(pull))
        spread[:3] /= np.maximum(spread[3], 0.25)
        own = spread[:3].reshape(3, -1)
        own[:, self.nodes] = gaps * self._shares + own[:, self.nodes] * (1 - self._shares) * self._shares
        displacement -= spread[:3]

    def add_gradient(self, moves: Volume, curvature: float, out: Volume) -> float:
        gaps, weights = self._gaps(moves.reshape(3, -1)[:, self.nodes]) + self._arrears, self._weights(curvature)
        out.reshape(4, -1)[:, self.nodes] += np.vstack([gaps * weights, weights]).astype(np.float32)
        return float(np.sum(weights * gaps**2)) / 2

    def add_product(self, vectors: Volume, curvature: float, out: Volume) -> None:
        """A body's shift and small turn cost nothing."""
        own = self._centred(vectors.reshape(3, -1)[:, self.nodes])
        moments = self._moments(self._arms, self._arms)
        inertia = np.trace(moments, axis1=1, axis2=2)[:, None, None] * np.eye(3) - moments
        spins = np.einsum("bij,jb->ib", np.linalg.pinv(inertia), self._sums(np.cross(self._arms, own, axis=0)))
        own -= np.cross(spins[:, self._body], self._arms, axis=0)
        out.reshape(3, -1)[:, self.nodes] += (own * self._weights(curvature)).astype(np.float32)

    def _weights(self, curvature: float) -> Array:
        return tuning.RIGID_WEIGHT * curvature * self._shares

    def _gaps(self, moves: NDArray[np.floating]) -> Array:
        """How far each node's move is from one that makes the whole map rigid on its body."""
        landed, count = self._places + moves, self.domain.dimension
        if self._start is not None:
            indices = (landed / self.domain.spacing[:, None])[::-1]
            further = [ndimage.map_coordinates(each, indices, order=1, mode="nearest") for each in self._start]
            landed = landed + further * self.domain.spacing[:, None]
        arms = np.einsum("ij,jn->in", self._stretch, self._centred(landed))
        turns = np.tile(np.eye(3), (len(self._masses), 1, 1))
        turns[:, :count, :count] = nearest_turn(self._moments(arms, self._arms)[:, :count, :count])
        arms -= np.einsum("nij,jn->in", turns[self._body], self._arms)
        return np.einsum("ij,jn->in", np.linalg.inv(self._stretch), arms)

    def _sums(self, values: Array) -> Array:
        return np.array([np.bincount(self._body, self._shares * each) for each in values])

    def _centred(self, values: NDArray[Any]) -> Array:
        return values - (self._sums(values) / self._masses)[:, self._body]

    def _moments(self, first: Array, second: Array) -> Array:
        """A 3 x 3 matrix for each body."""
        return np.array([self._sums(each * second) for each in first]).transpose(2, 0, 1)
