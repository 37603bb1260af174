"""Rigid, similarity and affine maps, by BFGS from the Gauss-Newton Hessian. It starts near, where that converges."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from sitktopo import kernels
from sitktopo.core.workers import over_rows
from sitktopo.registration import tuning
from sitktopo.registration.coarse_to_fine import Iterate, Run, coarse_to_fine
from sitktopo.registration.domain import Volume
from sitktopo.registration.level import Level, Problem
from sitktopo.registration.linearisation import Linearisation
from sitktopo.registration.motions import Family, Motions, Vector
from sitktopo.registration.pyramid import level_domain, level_spacings, spacing_within
from sitktopo.registration.solvers.base import Found, Solver
from sitktopo.registration.terms.landmarks import LandmarkSprings

# In voxels: the longest step, and how far the map may move before the overlap is weighed again.
LONGEST_STEP, REWEIGHING = 2.0, 0.25
SHORTENINGS = 4


class Objective:
    """A level's terms as a function of the parameters of a further move."""

    def __init__(self, level: Level, family: Family) -> None:
        self.level, self.motions = level, Motions(level.domain)
        self.unknowns, self.displacement = self.motions.unknowns(family), level.domain.zeros(3)
        for term in level.terms:
            if isinstance(term, LandmarkSprings):
                # A few points would be lost among all the voxels. At their default weight they count as much.
                term.weight *= level.domain.voxels / level.domain.dimension / term.count / tuning.LANDMARK_WEIGHT
        self.model = Linearisation(level, level.terms)

    def reweigh(self, parameters: Vector) -> None:
        self.model.reweigh(self._expand(parameters))

    def at(self, parameters: Vector) -> tuple[float, Vector, NDArray[np.float64]]:
        """The cost, its gradient and its Gauss-Newton Hessian."""
        level, model = self.level, self.model.at(self._expand(parameters))
        lines = dict(zip("xyz", (line.astype(np.float32) for line in self.motions.lines), strict=True))
        kernel = partial(kernels.linearisation.affine_system, model=model.volumes, **lines)
        system = np.sum(over_rows(level.workers, level.domain.shape, kernel), axis=0)
        chain = self.motions.nudges(parameters).reshape(self.unknowns, 12) * (level.domain.unit / 1e-6)
        return model.cost, chain @ system[12], chain @ system[:12] @ chain.T

    def _expand(self, parameters: Vector) -> Volume:
        rows = (self.motions.move(parameters) - np.eye(4))[:3] / self.level.domain.relative_spacing[:, None]
        x, y, z = self.motions.lines
        for out, row in zip(self.displacement, rows, strict=True):
            across = row[1] * y[:, None] + row[2] * z[:, None, None] + row[3]
            np.add((row[0] * x).astype(np.float32), across.astype(np.float32), out=out)
        return self.displacement


@dataclass(frozen=True)
class Affine(Solver):
    suits = "a linear map that may stretch and shear"
    # A window would give the faint edges of the background as much say as the anatomy.
    default_metric, cross_metric = "ncc", "mi"
    family: ClassVar[Family] = "affine"

    iterations: int = 60
    # In voxels: the step that ends a level.
    tolerance: float = 5e-4
    # The most levels of the pyramid. A start that is right to a fraction of a voxel needs one.
    levels: int = 8
    # In voxels: that of both scans, where they have one contrast.
    blur: float = tuning.LINEAR_BLUR

    def solve(self, problem: Problem, run: Run) -> Found:
        domain = problem.fixed.domain
        affine = self._within_family(problem)
        problem = replace(problem, affine=affine).resampled(spacing_within(domain, 3 * tuning.MOST_AFFINE_VOXELS))
        domain = problem.fixed.domain
        spacings = level_spacings(domain, self.levels)
        count = max(sum(level_domain(domain, each).voxels >= tuning.FEWEST_AFFINE_VOXELS for each in spacings), 1)

        # Blur mixes tissues into greys that the other contrast lacks, and moves their edges apart.
        blur = 0.0 if problem.metric.across_contrasts else self.blur

        def solver(level: Level, displacement: Volume) -> Iterator[Iterate]:
            nonlocal affine
            start = affine
            objective = Objective(Level(replace(level.problem, affine=start).blurred(blur)), self.family)
            for parameters, value, step in self.descend(objective):
                affine = objective.motions.moved(start, objective.motions.move(parameters))
                yield Iterate(objective.displacement, value, step)

        coarse_to_fine(problem, solver, [self.iterations] * count, self.tolerance, run)
        return Found(affine)

    def unmoved(self, problem: Problem) -> Found:
        return Found(self._within_family(problem))

    def _within_family(self, problem: Problem) -> NDArray[np.float64]:
        return Motions(problem.fixed.domain).nearest(problem.affine, self.family, problem.fixed.centre_of_mass)

    def descend(self, objective: Objective) -> Iterator[tuple[Vector, float, float]]:
        """The parameters, the metric and the step's length. A step of 0 means that none gains."""
        parameters = weighed_at = np.zeros(objective.unknowns)
        objective.reweigh(parameters)
        cost, gradient, hessian = objective.at(parameters)
        # What the images say nothing of stays as it is.
        hessian += (1e-6 * np.trace(hessian) + 1e-30) * np.eye(len(hessian))
        while True:
            step = -np.linalg.solve(hessian, gradient)
            step /= max(float(np.linalg.norm(step)) / LONGEST_STEP, 1)
            for _ in range(SHORTENINGS):
                trial_cost, trial_gradient, _ = objective.at(parameters + step)
                if trial_cost <= cost:
                    break
                step *= 0.3
            else:
                yield parameters, cost / objective.model.total_weight, 0.0
                return
            response, expected = trial_gradient - gradient, hessian @ step
            if response @ step > 1e-3 * (expected @ step):
                hessian += np.outer(response, response) / (response @ step)
                hessian -= np.outer(expected, expected) / (expected @ step)
            parameters, cost, gradient = parameters + step, trial_cost, trial_gradient
            yield parameters, cost / objective.model.total_weight, float(np.linalg.norm(step))
            if np.linalg.norm(parameters - weighed_at) > REWEIGHING:
                objective.reweigh(weighed_at := parameters)
                cost, gradient, _ = objective.at(parameters)


class Similarity(Affine):
    suits = "a turn, a shift and one scale"
    family = "similarity"


class Rigid(Affine):
    suits = "a turn and a shift, as within one head"
    family = "rigid"
