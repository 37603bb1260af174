"""An augmented Lagrangian that holds a spline's J within bounds at a set of places.

The certificate adds each failing patch's worst place until none fails.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

from sitktopo import kernels
from sitktopo.core.field import Bounds
from sitktopo.core.spline import Array, Samples, Spline
from sitktopo.core.workers import Workers
from sitktopo.jacobian.patches import signed_bounds, survey

# How far inside a bound the places aim at first, and at most.
MARGIN, WIDEST_MARGIN = 0.003, 0.05
ROUNDS, EVALUATIONS = 80, 30
# A failing cubic cell's worst place is found to within this share of its depth. A spline has few patches to search.
FAILURE_SHARE = 0.3
# A cubic cell's own corners weigh ten times as much as the nodes around them. For so many rounds, only the corners of
# failing cells move. They are so loosely coupled that a few steps settle a round.
LOCAL_ROUNDS, LOCAL_EVALUATIONS = 20, 6


class PointConstraints:
    """`movable` nodes and `judged` patches may be narrowed before a run."""

    def __init__(self, spline: Spline, target: Array, bounds: Bounds, workers: Workers, penalty: float) -> None:
        self.spline, self.bounds, self.workers, self.penalty = spline, bounds, workers, penalty
        self.target = target.reshape(spline.nodes.nodes.shape)
        self.unit = abs(spline.nodes.inverse_volume) ** (-1 / 3)
        self.movable, self.judged = np.ones(spline.nodes.shape, bool), np.ones(spline.patch_shape, bool)
        # Each constraint is J at one place of one patch. A multiplier is positive against the lower bound.
        self.patches, self.places, self.multipliers = np.empty(0, np.intp), np.empty((0, 3)), np.empty(0)
        self._gradient = np.zeros(self.target.shape)

    def run(self, on_round: Callable[[float], None], suspects: NDArray[np.intp] | None = None) -> NDArray[np.intp]:
        """Returns the patches that still fail: none on success. Only the suspects may fail at the start."""
        # After each of L-BFGS-B's small products, BLAS's own threads would spin on the cores that the kernels need.
        with threadpool_limits(1, "blas"):
            return self._rounds(on_round, np.flatnonzero(self.judged) if suspects is None else suspects)

    def _rounds(self, on_round: Callable[[float], None], listed: NDArray[np.intp]) -> NDArray[np.intp]:
        safe, margin, first_count = self.bounds.inset(1e-4), MARGIN, 0
        for number in range(ROUNDS + 1):
            records = survey(
                self.spline, safe, self.workers, margin / 2, listed, FAILURE_SHARE * self.spline.nodes.cubic
            )
            failing, sides = np.nonzero(~(records["proved"] > signed_bounds(safe, listed)))
            patches = listed[failing]
            if number == ROUNDS or (number and not len(patches)):
                break
            first_count = first_count or len(patches) or 1
            self._add(patches, records["place"][failing, sides])
            free = self._free_nodes(patches if self.spline.nodes.cubic and number < LOCAL_ROUNDS else None)
            listed = np.union1d(patches, self.shaped_by(free))
            self._relax(self.bounds.inset(margin), free, np.isin(self.patches, listed))
            self.penalty = min(self.penalty * 1.6, 1e4)
            margin = min(margin * 1.15, WIDEST_MARGIN) if number > 15 else margin
            on_round(max(1 - len(patches) / first_count, 0) ** 2)
        return np.unique(patches)

    def shaped_by(self, nodes: NDArray[np.intp]) -> NDArray[np.intp]:
        """The judged patches that depend on these nodes."""
        spline, before = self.spline, int(self.spline.nodes.cubic)
        patches = _near(nodes, spline.nodes.shape, range(before - spline.order, before + 1), spline.patch_shape)
        return patches[self.judged.ravel()[patches]]

    def _add(self, patches: NDArray[np.intp], within: Array) -> None:
        # Just inside, since J of order 1 jumps at a face.
        places = self.spline.corners(patches) + within.clip(1e-9, 1 - 1e-9)
        self.patches, self.places = np.append(self.patches, patches), np.vstack([self.places, places])
        self.multipliers = np.append(self.multipliers, np.zeros(len(patches)))
        # In memory's order, a field's neighbouring cells share their nodes in the cache. A spline's all fit there.
        if self.spline.nodes.cubic:
            self._keep(np.argsort(self.patches, kind="stable"))

    def _keep(self, kept: NDArray[np.intp] | NDArray[np.bool_]) -> None:
        self.patches, self.places, self.multipliers = self.patches[kept], self.places[kept], self.multipliers[kept]

    def _relax(self, aims: Bounds, free: NDArray[np.intp], touched: NDArray[np.bool_]) -> None:
        """Move the free nodes, under the constraints that they touch."""
        if not len(free):
            return
        spline, nodes, gradient = self.spline, self.spline.nodes.nodes, self._gradient
        entries = (free[:, None] * nodes.shape[1] + np.arange(nodes.shape[1])).ravel()
        target = self.target.take(entries)
        places, (lower, upper) = self.places[touched], (signed_bounds(aims, self.patches[touched]) * [1, -1]).T
        # Dividing the penalty by J's squared slope treats crushed and stretched patches alike.
        slopes = (spline.sample(places, self.workers).by_column ** 2).sum(axis=(1, 2)) * self.unit**2
        penalties = self.penalty * 3 * spline.overhang**2 / (slopes + 0.3)
        shifts, forces = self.multipliers[touched] / penalties, np.empty(len(places))

        def move(moves: Array) -> Samples:
            nodes.put(entries, target + self.unit * moves)
            samples = spline.sample(places, self.workers)
            shifted = samples.jacobians - shifts
            forces[...] = penalties * (shifted.clip(lower, upper) - shifted)
            return samples

        def lagrangian(moves: Array) -> tuple[float, Array]:
            by_column = move(moves).by_column
            gradient.put(entries, 0)
            kernels.splines.add_jacobian_gradient(spline, places, by_column, forces, gradient)
            value = np.sum(moves**2) + np.sum(forces**2 / penalties)
            return value / 2, moves - self.unit * gradient.take(entries)

        start = (nodes.take(entries) - target) / self.unit
        options = {
            "maxiter": LOCAL_EVALUATIONS if spline.nodes.cubic else EVALUATIONS,
            "maxcor": 5,
            "ftol": 1e-10,
            "gtol": 1e-8,
        }
        jacobians = move(minimize(lagrangian, start, jac=True, method="L-BFGS-B", options=options).x).jacobians
        self.multipliers[touched] = forces
        # A place that is well inside has no more to say.
        kept = ~touched
        kept[touched] = (forces != 0) | (np.minimum(jacobians - lower, upper - jacobians) < 0.1)
        self._keep(kept)

    def _free_nodes(self, cells: NDArray[np.intp] | None) -> NDArray[np.intp]:
        """The corners of these cells. With none, those that have moved and those that shape a constrained patch."""
        spline, nodes = self.spline, self.spline.nodes
        if cells is None:
            reach = range(-nodes.cubic, spline.order + 1 - nodes.cubic)
            moved = np.flatnonzero(nodes.nodes != self.target) // nodes.grid.dimension
            free = np.union1d(moved, _near(self.patches, spline.patch_shape, reach, nodes.shape))
        else:
            free = _near(cells, spline.patch_shape, range(2), nodes.shape)
        return free[self.movable.ravel()[free]]


def _near(items: NDArray[np.intp], shape: tuple[int, ...], offsets: range, within: tuple[int, ...]) -> NDArray[np.intp]:
    """The entries of an array of shape `within` that lie at these offsets from the items, along every axis."""
    found, indices = np.zeros(within, bool), np.unravel_index(items, shape)
    height, width = found.shape[1:]
    z, y, x = ([(own + k).clip(0, n - 1) for k in offsets] for own, n in zip(indices, within, strict=True))
    for row in ((k * height + j) * width for k in z for j in y):
        for i in x:
            found.ravel()[row + i] = True
    return np.flatnonzero(found)
