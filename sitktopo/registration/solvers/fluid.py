"""The default solver: damped Gauss-Newton steps, smoothed like a viscous fluid's and taken with momentum.

Force and stiffness are smoothed apart and then divided, so that a voxel counts as much as it knows. The
displacement itself is smoothed with a limited pull, and the corrector keeps the topology.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from sitktopo import kernels
from sitktopo.core.workers import over_rows
from sitktopo.registration import operators
from sitktopo.registration.coarse_to_fine import Iterate, Run, coarse_to_fine
from sitktopo.registration.domain import Volume
from sitktopo.registration.level import Force, Level, Problem
from sitktopo.registration.metrics.mind import SelfSimilarity

# The settings at a stiffness of 1, 2 and 3. At 0 they are the solver's own, and in between they are interpolated.
STIFFER = {
    "step_smoothing": (2.5, 4.0, 6.0),
    "field_smoothing": (1.5, 1.5, 3.0),
    "finest_field_smoothing": (1.5, 1.5, 3.0),
    "least_smoothing": (1.0, 1.0, 1.0),
    "floor": (0.5, 2.0, 2.0),
    "guidance": (0.4, 1.0, 1.0),
}
# Where a smooth trial already explains the scans, little fine motion is left to find. Between these likenesses, the
# settings at a stiffness of 0 go over to those below.
EXPLAINED = 0.7, 0.8
SMOOTHER = {"step_smoothing": (1.5,), "finest_field_smoothing": (1.1,)}
# For trials, and for a metric that learns its own match of intensities, which a sharp field would help to overfit.
WARY: dict[str, Any] = {"step_smoothing": 1.3, "field_smoothing": 1.0, "finest_field_smoothing": 1.0, "floor": 0.5}
# The guide is this much finer in detail than its level, and leads only levels of at most this many voxels.
GUIDE_DETAIL, MOST_GUIDED = 4, 300_000
# Fine descriptors guide only as far as the anatomy is the same: not at all below the first likeness.
TRUSTED_LIKENESS = 0.5, 0.7


@dataclass(frozen=True)
class Fluid:
    """Lengths are in the level's mean voxels."""

    default_metric: ClassVar[str] = "lncc"
    takes_findings: ClassVar[bool] = True

    iterations: tuple[int, ...] = (50, 50, 40, 20)
    tolerance: float = 0.002
    step_smoothing: float = 0.95
    field_smoothing: float = 0.5
    # No shrinking has averaged the noise out of the finest level.
    finest_field_smoothing: float = 0.9
    # Smoothing moves a node by about this at most, so it irons out noise but yields where the images insist.
    smoothing_limit: float = 0.08
    # This share of it is never limited, or the field would tear.
    least_smoothing: float = 0.25
    longest_step: float = 0.5
    gain: float = 1.7
    momentum: float = 0.6
    # Stiffness that every voxel has, as a share of the mean. It keeps noise in flat regions from moving them.
    floor: float = 0.4
    # The weight of `mind` beside the metric. Its averaged descriptors keep the vessels that a coarse image loses.
    guidance: float = 3.0

    def solve(self, problem: Problem, run: Run) -> Volume:
        # Descriptors of two contrasts differ even where the scans are aligned, and a loose field would follow that.
        stiffness = 1 if problem.metric.described else problem.findings.stiffness
        learns = problem.metric.across_contrasts and not problem.metric.described
        eased = replace(self, **WARY) if learns else self._between(SMOOTHER, problem.findings.likeness, EXPLAINED)
        solver = partial(eased._between(STIFFER, stiffness, range(4)).iterate, whole=problem)
        return coarse_to_fine(problem, solver, self.iterations, self.tolerance, run, start=problem.findings.start)

    def _between(self, others: Mapping[str, tuple[float, ...]], place: float, places: Sequence[float]) -> Self:
        """Its own settings hold at the first of the places, and the others at the rest."""
        settings: dict[str, Any] = {
            name: float(np.interp(place, places, [getattr(self, name), *values])) for name, values in others.items()
        }
        return replace(self, **settings)

    def iterate(self, level: Level, displacement: Volume, whole: Problem) -> Iterator[Iterate]:
        workers, spacing = level.workers, level.domain.relative_spacing
        is_finest = level.spacing == whole.fixed.domain.finest
        widths = self.step_smoothing, self.finest_field_smoothing if is_finest else self.field_smoothing
        viscosity, elasticity = (operators.gaussian(sigma / spacing) for sigma in widths)
        guide, velocity = self._guide(level, whole), level.domain.zeros(3)
        while True:
            force = level.force(displacement, longest_step=self.longest_step)
            if guide:
                force = _joined(force, guide[0].force(displacement, longest_step=self.longest_step), guide[1])
            smooth = operators.convolve(workers, force.volumes, viscosity, level.spare)
            step = level.add_step(smooth, self.floor * force.mean_stiffness, self.gain, self.momentum, velocity)
            moved = operators.compose(workers, displacement, velocity, level.spare[:3])
            operators.convolve(workers, moved, elasticity, displacement)
            limiting = partial(
                kernels.forces.limit_change,
                before=moved,
                limit=self.smoothing_limit,
                least=self.least_smoothing,
                spacing=spacing,
                after=displacement,
            )
            over_rows(workers, moved.shape, limiting)
            yield Iterate(displacement, force.value, step)

    def _guide(self, level: Level, whole: Problem) -> tuple[Level, float] | None:
        """The level as `mind` sees it, and its weight, which grows with the detail that it has and the level lacks."""
        detail = min(level.spacing / whole.fixed.domain.finest, GUIDE_DETAIL)
        trust = np.interp(whole.findings.likeness, TRUSTED_LIKENESS, (0, min(1, self.guidance)))
        weight = float(np.interp(detail, (1, 2, GUIDE_DETAIL), (0, trust, self.guidance)))
        wanted = whole.findings.metric_is_free and not whole.metric.described
        if not wanted or not weight or level.domain.voxels > MOST_GUIDED:
            return None
        described = whole.measured_by(SelfSimilarity).shrunk(level.spacing, detail)
        return Level(described), weight


def _joined(force: Force, other: Force, weight: float) -> Force:
    """Two metrics have no common unit, so each counts by its mean stiffness."""
    if other.mean_stiffness <= 0:
        return force
    np.multiply(other.volumes, weight * force.mean_stiffness / other.mean_stiffness, out=other.volumes)
    np.add(force.volumes, other.volumes, out=force.volumes)
    return force._replace(mean_stiffness=(1 + weight) * force.mean_stiffness)
