"""Beltrami-regularized registration: Gauss-Newton steps on model (22), with a projected Armijo search."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from sitktopo.registration import tuning
from sitktopo.registration.coarse_to_fine import Iterate, Run, coarse_to_fine
from sitktopo.registration.domain import ImageDomain, Volume
from sitktopo.registration.energies.beltrami import Energy, Weights
from sitktopo.registration.level import Level, Problem
from sitktopo.registration.optimizers.conjugate_gradients import ConjugateGradients
from sitktopo.registration.solvers.base import Found, Smoothness, Solver

# The Armijo search's demand, as a share of the predicted fall, and its number of tries.
SUFFICIENT_FALL, TRIES = 1e-4, 5
# In voxels, RMS.
SHORTEST_STEP = 1e-4


class Step(NamedTuple):
    """Where a step ends, and its RMS length in voxels. `promise` is what a failed one's last try should have gained."""

    displacement: Volume
    cost: float
    value: float
    length: float
    promise: float = 0.0


@dataclass(frozen=True)
class Beltrami(Solver):
    suits = "large deformations"
    must_converge = True
    voxel_bytes = 140

    iterations: tuple[int, ...] = (200,) * 5
    tolerance: float = tuning.BELTRAMI_TOLERANCE
    weights: Weights = field(default_factory=Weights)
    use_images: bool = True
    # A physical length over which it smooths besides.
    length: float = 0.0
    # Brings a displacement, in voxels, within the bounds.
    project: Callable[[ImageDomain, Volume], Volume] = lambda domain, displacement: displacement

    def smoothed(self, smoothness: Smoothness, problem: Problem) -> Self:
        return replace(self, length=smoothness.length)

    def solve(self, problem: Problem, run: Run) -> Found:
        def solver(level: Level, displacement: Volume) -> Iterator[Iterate]:
            weights = self.weights.for_images(problem.metric, level.domain.unit / problem.fixed.domain.unit)
            weights = weights if self.use_images else self.weights.for_landmarks(level.domain)
            weights = weights.held_over(tuning.BELTRAMI_LENGTH * self.length / level.domain.unit)
            tolerance = self.tolerance * min(level.domain.voxels / tuning.LARGE_LEVEL, 1) ** 0.5
            return replace(self, weights=weights, tolerance=tolerance, project=run.project).iterate(level, displacement)

        return Found(problem.affine, coarse_to_fine(problem, solver, self.iterations, 0.0, run))

    def iterate(self, level: Level, displacement: Volume) -> Iterator[Iterate]:
        displacement = self.project(level.domain, displacement)
        energy = Energy(level, self.weights, self.use_images, displacement)
        solver = ConjugateGradients(level.workers, level.domain, level.scratch)
        first = cost = energy.evaluate(displacement)
        # A small level ends only when neither the true slopes nor the blurred ones gain anything.
        patience, idle, stalled = 2 if self.use_images and level.domain.voxels <= tuning.SMALL_LEVEL else 1, 0, False
        while True:
            step = self._step(energy, solver, displacement, cost)
            gain, displacement, cost = cost - step.cost, step.displacement, step.cost
            worthwhile = self.tolerance * min(first - cost, abs(cost))
            idle = idle + 1 if gain <= worthwhile else 0
            if not energy.far_sighted:
                stalled = step.promise > worthwhile + 1e-3 * abs(cost)
            if idle == patience:
                yield Iterate(displacement, step.value, step.length, "stalled" if stalled else "converged")
            yield Iterate(displacement, step.value, step.length)
            if idle:
                energy.far_sighted = not energy.far_sighted
                energy.evaluate(displacement)

    def _step(self, energy: Energy, solver: ConjugateGradients, start: Volume, cost: float) -> Step:
        """(31), then Armijo's search on the projections of its solution."""
        domain, value = energy.domain, energy.value
        steps = tuning.SMALL_SOLVER_STEPS if domain.voxels <= tuning.SMALL_LEVEL else tuning.SOLVER_STEPS
        # The landmarks' stiff springs would use up a loose tolerance by themselves.
        limits = (steps, tuning.SOLVER_TOLERANCE) if self.use_images else (3 * steps, tuning.SOLVER_TOLERANCE**3)
        uphill = solver.solve(energy.multiply, energy.precondition, energy.gradient[:3], *limits)
        fall, length = solver.fall, np.sqrt(solver.inner(uphill, uphill) / domain.voxels) / domain.unit
        if length < SHORTEST_STEP:
            return Step(start, cost, value, 0.0)
        uphill /= domain.spacing.astype(np.float32)[:, None, None, None]
        for share in 0.4 ** np.arange(TRIES):
            energy.forget()
            trial = np.empty_like(start)
            solver.add_scaled(start, -share, uphill, trial)
            trial = self.project(domain, trial)
            if (trial_cost := energy.evaluate(trial)) <= cost - SUFFICIENT_FALL * share * fall:
                return Step(trial, trial_cost, energy.value, share * length)
        return Step(start, cost, value, 0.0, share * fall)
