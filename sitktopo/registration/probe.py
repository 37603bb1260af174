"""What quick, smooth registrations of coarse copies show of two scans. It measures, and decides nothing.

No figure is computed until it is asked for, so a plan pays only for the evidence that it uses.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from sitktopo.registration import likeness, operators, tuning
from sitktopo.registration.coarse_to_fine import Run
from sitktopo.registration.domain import Matrix, Volume
from sitktopo.registration.level import Coarse, Level, Problem
from sitktopo.registration.metrics import METRICS
from sitktopo.registration.metrics.base import TINY, Metric
from sitktopo.registration.metrics.mind import SelfSimilarity
from sitktopo.registration.order import exchanged, is_in_order
from sitktopo.registration.pyramid import level_domain
from sitktopo.registration.search import searched_start
from sitktopo.registration.solvers.base import Smoothness
from sitktopo.registration.solvers.fluid import Fluid
from sitktopo.registration.sweep import Peak, Sweep
from sitktopo.registration.terms.landmarks import Landmarks


@dataclass(frozen=True, eq=False)
class Trial:
    """Of one pair, from its affine map and any seed."""

    problem: Problem

    @property
    def affine(self) -> Matrix:
        return self.problem.affine

    @property
    def dimension(self) -> int:
        return self.problem.fixed.domain.dimension

    @cached_property
    def mismatch(self) -> float:
        """1 minus the likeness, which is the correlation of the scans' descriptors."""
        return 1 - likeness.correlation(self._coarse, self._displacement)

    @cached_property
    def kinship(self) -> float:
        """That correlation on a finer copy, where two people differ and two scans of one person don't."""
        fine = likeness.reduced(self.problem, tuning.REFEREED_VOXELS)
        return likeness.correlation(fine, self._on(fine, self._displacement))

    @cached_property
    def opposed(self) -> float:
        """The share of the intensities' local correlation that is negative."""
        # Tissues that swap their order, as grey and white matter do, are too thin to show on the coarse copy.
        fine = likeness.reduced(self.problem, tuning.FINE_VOXELS)
        return likeness.opposed(fine, self._on(fine, self._displacement))

    @cached_property
    def misled(self) -> float:
        """How many times further apart the descriptors end, if the intensities are followed."""
        # From the descriptors' own result, or large motion would pass for another contrast.
        domain = self._coarse.fixed.domain
        coarser = level_domain(domain, 2 * domain.finest)
        seed = Coarse(coarser, operators.transfer(self._coarse.workers, self._displacement, domain, coarser))
        after, before = self._refereed(_followed(replace(self._coarse, seed=seed), 0), self._displacement)
        return after / (before + TINY)

    def mismatch_by_caution(self, metric: str) -> list[float]:
        """How far apart the descriptors end, if that metric is followed with a caution of 0, 1, 2 and 3."""
        return self._refereed(*(self._following(METRICS[metric], caution) for caution in range(4)))

    @cached_property
    def disagreement(self) -> float:
        """How far the edges miss their places after a trial each way, in the coarse copy's mean voxels."""
        coarse, domain = self._coarse, self._coarse.fixed.domain
        warped = coarse.warp(None)
        back = Trial(replace(coarse, fixed=warped, moving=coarse.fixed, affine=operators.IDENTITY, seed=None))
        miss = operators.compose(coarse.workers, back._displacement, self._displacement, domain.zeros(3))
        edges = ndimage.gaussian_gradient_magnitude(coarse.fixed.channels[0], 0.7) * coarse.overlap(warped) + TINY
        return float(np.average(np.linalg.norm(miss.T * domain.relative_spacing, axis=-1).T, weights=edges))

    @cached_property
    def overlap(self) -> float:
        """The share of the smaller scan that the other covers."""
        return likeness.overlap(self._coarse)

    @cached_property
    def searched(self) -> "Trial | None":
        """The trial from a discrete search's result, unless the scan is too small for one."""
        seed = searched_start(self.problem)
        return seed and Trial(replace(self.problem, seed=seed))

    @cached_property
    def realigned(self) -> "Evidence":
        """What an affine stage would find."""
        return Evidence(replace(self._coarse, seed=None), aligns=True)

    @cached_property
    def _coarse(self) -> Problem:
        return likeness.reduced(self.problem, tuning.COARSE_VOXELS)

    @cached_property
    def _displacement(self) -> Volume:
        return self._following(SelfSimilarity, 1)

    def _following(self, metric: type[Metric], caution: float) -> Volume:
        return _followed(self._coarse.measured_by(metric), caution)

    def _refereed(self, *displacements: Volume) -> list[float]:
        """How far apart each leaves the descriptors, on a copy that is finer than any run saw."""
        fine = likeness.reduced(self.problem, tuning.REFEREED_VOXELS)
        referee = Level(fine.measured_by(SelfSimilarity).described())
        return [referee.force(self._on(referee.problem, each)).value for each in displacements]

    def _on(self, finer: Problem, displacement: Volume) -> Volume:
        return operators.transfer(finer.workers, displacement, self._coarse.fixed.domain, finer.fixed.domain)


@dataclass(frozen=True, eq=False)
class Evidence:
    """The trials from each start: the pair's own, and any that an affine stage finds."""

    problem: Problem
    aligns: bool
    searches: bool = True
    landmarks: Landmarks | None = None
    progress: Callable[[float], None] = lambda share: None
    # Whether the pair's fixed scan is the user's moving one.
    is_exchanged: bool = False

    def in_order(self) -> "Evidence":
        """The same whichever scan the user calls fixed."""
        if is_in_order(self.problem):
            return self
        landmarks = self.landmarks and Landmarks(self.landmarks.moving, self.landmarks.fixed)
        return replace(self, problem=exchanged(self.problem), landmarks=landmarks, is_exchanged=True)

    def as_run(self, trial: Trial) -> Trial:
        """In the user's direction."""
        return Trial(exchanged(trial.problem)) if self.is_exchanged else trial

    @cached_property
    def given(self) -> Trial:
        return Trial(self.problem)

    @property
    def aligned(self) -> Trial:
        return self._found[0]

    @property
    def turned(self) -> list[Trial]:
        """From a large turn, if that looked better to the affine stage."""
        return [trial for trial in self._found[1:] if np.linalg.det(trial.affine) >= 0]

    @property
    def mirrored(self) -> list[Trial]:
        """From a mirror image, likewise."""
        return [trial for trial in self._found[1:] if np.linalg.det(trial.affine) < 0]

    def height(self, trial: Trial) -> float:
        """How far above chance the edges agree at its start."""
        return self._sweep.height_at(trial.affine)

    @cached_property
    def peak(self) -> Peak:
        """The best of all shifts, over turns and scales."""
        return self._sweep.best()

    @cached_property
    def swept(self) -> Trial:
        return Trial(replace(self.problem, affine=self.peak.affine))

    @cached_property
    def marked(self) -> Trial | None:
        """From the map that fits the landmarks, if there are any, and the user gave no start."""
        if not (self.landmarks and self.searches):
            return None
        return Trial(replace(self.problem, affine=self.landmarks.fit(self.problem.fixed.domain)))

    def stray(self, trial: Trial) -> float:
        """How much more its start misses the landmarks than their own fit does, as a share of the anatomy's width."""
        assert self.landmarks and self.marked
        return (self.landmarks.miss(trial.affine) - self.landmarks.miss(self.marked.affine)) / self.problem.moving.width

    def seed_from(self, problem: Problem) -> Coarse | None:
        """The discrete search's result from that start. One that a trial has found is not sought again."""
        for trial in () if self.is_exchanged else (self.given, self.marked, *vars(self).get("_found", ())):
            if trial and np.array_equal(trial.affine, problem.affine):
                return trial.searched.problem.seed if trial.searched else None
        return searched_start(problem)

    @cached_property
    def _sweep(self) -> Sweep:
        return Sweep(self.problem)

    @cached_property
    def _found(self) -> list[Trial]:
        from sitktopo.registration.affine import align

        return [Trial(replace(self.problem, affine=each)) for each in align(self.problem, self.searches, self.progress)]


def _followed(problem: Problem, caution: float) -> Volume:
    solver = Fluid(iterations=tuning.TRIAL_ITERATIONS, easing=0).wary().smoothed(Smoothness(caution=caution), problem)
    return solver.displace(problem, Run())
