"""Demons regularised by springs: Lin, Ruan, Qiu and Guo, Nonrigid Medical Image Registration Based on Mesh
Deformation Constraints. Numbers in brackets are the paper's equations."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy import ndimage, special

from sitktopo import kernels
from sitktopo.core.field import Bounds
from sitktopo.core.workers import Workers, over_rows
from sitktopo.jacobian.certificate import certify
from sitktopo.registration import operators, tuning
from sitktopo.registration.coarse_to_fine import Iterate, Run, coarse_to_fine
from sitktopo.registration.displacements import as_field
from sitktopo.registration.domain import ImageDomain, Volume
from sitktopo.registration.level import Level, Problem
from sitktopo.registration.metrics.ncc import Correlation
from sitktopo.registration.solvers.base import Found, Smoothness, Solver

# One sweep of the springs smooths about as much as a Gaussian of this many voxels.
SWEEP_WIDTH = 0.7


def itk_variance(sigma: float, maximum_error: float, widest: int) -> float:
    """Of the kernel that ITK's demons smooth with. It is cut off so early that a sigma of 0.7 acts as one of 0.57."""
    places = np.arange(np.clip(widest, 1, 8 * sigma + 2) + 1)
    taps = special.ive(places, sigma**2) * np.where(places, 2, 1)
    kept = max(int(np.searchsorted(np.cumsum(taps), 1 - maximum_error)), 1) + 1
    return float(np.average(places[:kept] ** 2, weights=taps[:kept]))


def relax_springs(workers: Workers, domain: ImageDomain, displacement: Volume, share: float, out: Volume) -> Volume:
    """One sweep of (12), with the stiffness (14) of the deformed mesh."""
    kernel = partial(kernels.forces.relax_springs, displacement=displacement, share=share, out=out)
    over_rows(workers, out.shape, partial(kernel, spacing=domain.relative_spacing))
    return out


def relax_folds(workers: Workers, domain: ImageDomain, displacement: Volume) -> Volume:
    """Step 3 of the paper's algorithm, around the folded cells alone."""
    folded = certify(as_field(domain, displacement), Bounds.uniform(0), workers).failing
    if len(folded):
        near = np.zeros(domain.shape, bool)
        near.flat[folded] = True
        # The cells' corners, and one node more.
        near = ndimage.maximum_filter(near, 4)
        relaxed = domain.zeros(3)
        for _ in range(tuning.EXTRA_SWEEPS):
            np.copyto(displacement, relax_springs(workers, domain, displacement, 1, relaxed), where=near)
    return displacement


def correlation(problem: Problem) -> float:
    return 1 - Level(replace(problem, metric=Correlation, terms=())).force(None).value


def target_correlation(initial: float, alpha: float) -> float:
    """(18)."""
    return (1 - initial) / alpha + initial


@dataclass(frozen=True)
class SpringDemons(Solver):
    """Lengths are in the level's mean voxels."""

    suits = "the least time"
    default_metric = "ssd"

    iterations: tuple[int, ...] = (20,) * 4
    tolerance: float = 0.001
    # Whether that is in millimetres on the finest level.
    tolerance_is_physical: bool = False
    strategy: str = "S2"
    template_updates: int = 3
    alpha: float = 1.2
    sweeps: float = 1.0
    step_smoothing: tuple[float, ...] = (0.0, 0.0, 0.0)
    longest_step: float = 0.5
    fixed_share: float = 0.5
    threshold: float = 0.0
    # The force is that on the warped image, so under strain it is right for a composed step, and not for an added one.
    composes: bool = True
    # A physical length over which it smooths at least.
    length: float = 0.0

    def smoothed(self, smoothness: Smoothness, problem: Problem) -> Self:
        return replace(self, length=smoothness.length)

    def solve(self, problem: Problem, run: Run) -> Found:
        passes = 1 + self.template_updates if self.strategy == "S3" else 1
        target = target_correlation(correlation(problem), self.alpha) if passes > 1 else 1.0
        domain = problem.fixed.domain
        total = self._one_pass(problem, run, (0, 1 / passes))
        for done in range(1, passes):
            if run.stop_requested:
                break
            # The template is always resampled from the original, through the composed field.
            updated = problem.warped_by(total)
            if correlation(updated) >= target:
                run.stop_reason = "correlation"
                break
            further = self._one_pass(updated, run, (done / passes, (done + 1) / passes))
            total = operators.compose(problem.workers, total, further, domain.zeros(3))
        return Found(problem.affine, total)

    def _one_pass(self, problem: Problem, run: Run, part: tuple[float, float]) -> Volume:
        tolerance = self.tolerance / (problem.fixed.domain.unit if self.tolerance_is_physical else 1.0)
        displacement = coarse_to_fine(problem, self.iterate, self.iterations, tolerance, run, part)
        return (
            displacement if self.strategy == "S1" else relax_folds(problem.workers, problem.fixed.domain, displacement)
        )

    def iterate(self, level: Level, displacement: Volume) -> Iterator[Iterate]:
        """Take the demons step (7), then relax the springs."""
        direct = level.problem.metric.direct
        viscosity = operators.gaussian(self.step_smoothing)
        strength = max(self.sweeps, (tuning.SPRING_LENGTH * self.length / level.domain.unit / SWEEP_WIDTH) ** 2)
        sweeps, relaxed = math.ceil(strength - 1e-9), level.domain.zeros(3)
        join = operators.compose if self.composes else operators.add
        while True:
            force = level.force(
                displacement,
                longest_step=self.longest_step,
                # Only equal intensities make the fixed image's gradient stand for the moving one's.
                fixed_share=self.fixed_share if direct else 0.0,
                threshold=self.threshold if direct else 0.0,
            )
            floor = force.mean_curvature * (tuning.DIRECT_FLOOR if direct else tuning.INDIRECT_FLOOR)
            step = level.add_step(force.volumes, floor, 1, 0, level.spare[:3])
            move = level.spare[:3]
            if any(self.step_smoothing):
                move = operators.convolve(level.workers, move, viscosity, force.volumes[:3])
            join(level.workers, displacement, move, relaxed)
            displacement, relaxed = relaxed, displacement
            for _ in range(sweeps):
                relax_springs(level.workers, level.domain, displacement, strength / sweeps, relaxed)
                displacement, relaxed = relaxed, displacement
            level.hold(displacement)
            yield Iterate(displacement, force.value, step)
