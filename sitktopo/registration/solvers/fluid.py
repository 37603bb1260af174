"""The default solver: damped Gauss-Newton steps, smoothed like a viscous fluid's and taken with momentum.

Force and curvature are smoothed apart and then divided, so that a voxel counts as much as it knows. The
displacement itself is smoothed with a limited pull, and the corrector keeps the topology.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from sitktopo import kernels
from sitktopo.core.workers import over_rows
from sitktopo.registration import operators, tuning
from sitktopo.registration.coarse_to_fine import Iterate, Run, coarse_to_fine
from sitktopo.registration.domain import Volume
from sitktopo.registration.level import Level, Problem
from sitktopo.registration.solvers.base import Found, Smoothness, Solver
from sitktopo.registration.strain import ease


@dataclass(frozen=True)
class Fluid(Solver):
    """Widths are in the level's mean voxels."""

    suits = "the best overlap"
    guide = "mind"
    follows_trials = moves_both = True

    iterations: tuple[int, ...] = tuning.FLUID_ITERATIONS
    tolerance: float = tuning.FLUID_TOLERANCE
    step_smoothing: float = tuning.BY_CAUTION["step_smoothing"][0]
    field_smoothing: float = tuning.BY_CAUTION["field_smoothing"][0]
    # No shrinking has averaged the noise out of the finest level.
    finest_field_smoothing: float = tuning.BY_CAUTION["finest_field_smoothing"][0]
    # This share of the field's smoothing is never limited, or the field would tear.
    least_smoothing: float = tuning.BY_CAUTION["least_smoothing"][0]
    # Curvature that every voxel has, as a share of the mean. It keeps noise in flat regions from moving them.
    floor: float = tuning.BY_CAUTION["floor"][0]
    # A physical length over which it smooths besides.
    length: float = 0.0
    # From 0 to 1: how soon it resists strain.
    easing: float = 1.0

    def wary(self) -> Self:
        return self._between({name: (value,) for name, value in tuning.WARY.items()}, 1, (0, 1))

    def smoothed(self, smoothness: Smoothness, problem: Problem) -> Self:
        explained = {name: (value,) for name, value in tuning.WHEN_EXPLAINED.items()}
        learns = problem.metric.across_contrasts and not problem.metric.described
        eased = self.wary() if learns else self._between(explained, smoothness.kinship, tuning.EXPLAINED)
        if smoothness.longitudinal:
            eased = eased._between({name: (value,) for name, value in tuning.FOR_VISITS.items()}, 1, (0, 1))
            # The whole change may be a tenth of a voxel.
            eased = replace(eased, tolerance=self.tolerance / 20)
        eased = replace(eased, easing=self.easing * float(np.interp(smoothness.kinship, tuning.EASED_KINSHIP, (0, 1))))
        cautious = {name: values[1:] for name, values in tuning.BY_CAUTION.items()}
        return replace(eased._between(cautious, smoothness.caution, range(4)), length=smoothness.length)

    def _between(self, others: Mapping[str, tuple[float, ...]], place: float, places: Sequence[float]) -> Self:
        """Its own settings hold at the first of the places, and the others at the rest."""
        settings: dict[str, Any] = {
            name: float(np.interp(place, places, [getattr(self, name), *values])) for name, values in others.items()
        }
        return replace(self, **settings)

    def solve(self, problem: Problem, run: Run) -> Found:
        displacement, domain = self.displace(problem, run), problem.fixed.domain
        # The images push anew with each step, so the easing comes to rest only after the last.
        for part in (parts := np.split(displacement, len(displacement) // 3)):
            ease(
                problem.workers,
                domain,
                part,
                1 / len(parts),
                self.easing,
                tuning.LAST_EASING_PASSES,
                np.empty_like(part),
            )
        return Found(problem.affine, displacement)

    def displace(self, problem: Problem, run: Run) -> Volume:
        solver = partial(self.iterate, finest=problem.fixed.domain.finest)
        return coarse_to_fine(problem, solver, self.iterations, self.tolerance, run)

    def iterate(self, level: Level, displacement: Volume, finest: float) -> Iterator[Iterate]:
        workers, spacing, length = level.workers, level.domain.relative_spacing, self.length / level.domain.unit
        own = self.finest_field_smoothing if level.spacing == finest else self.field_smoothing
        widths = max(self.step_smoothing, length), max(own, tuning.FLUID_LENGTH * length)
        viscosity, elasticity = (operators.gaussian(sigma / spacing) for sigma in widths)
        # What the length asks for is never limited.
        least = max(self.least_smoothing, (tuning.FLUID_LENGTH * length / widths[1]) ** 2)
        velocity = level.domain.zeros(3)
        while True:
            force = level.force(displacement, longest_step=tuning.LONGEST_STEP)
            smooth = operators.convolve(workers, force.volumes, viscosity, level.spare)
            step = level.add_step(smooth, self.floor * force.mean_curvature, tuning.GAIN, tuning.MOMENTUM, velocity)
            for share, part in zip(level.shares, np.split(displacement, len(level.shares)), strict=True):
                own_step = velocity if share == 1 else np.multiply(velocity, np.float32(share), out=force.volumes[:3])
                moved = operators.compose(workers, part, own_step, level.spare[:3])
                operators.convolve(workers, moved, elasticity, part)
                limiting = partial(kernels.forces.limit_change, before=moved, least=least, spacing=spacing, after=part)
                over_rows(workers, moved.shape, partial(limiting, limit=abs(share) * tuning.SMOOTHING_LIMIT))
                ease(workers, level.domain, part, abs(share), self.easing, tuning.EASING_PASSES, moved)
            level.hold(displacement)
            yield Iterate(displacement, force.value, step)
