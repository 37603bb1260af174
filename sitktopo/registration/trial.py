"""Quick, smooth registrations of coarse copies, which choose a start and a metric by what the scans show."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from sitktopo.registration import evidence, operators
from sitktopo.registration.coarse_to_fine import Run
from sitktopo.registration.domain import Matrix, Volume
from sitktopo.registration.findings import Findings, Start
from sitktopo.registration.level import Level, Problem
from sitktopo.registration.metrics.base import TINY, Metric
from sitktopo.registration.metrics.mind import SelfSimilarity
from sitktopo.registration.pyramid import level_domain, spacing_within
from sitktopo.registration.search import Search
from sitktopo.registration.solvers.fluid import GUIDE_DETAIL, WARY, Fluid

SOLVER = Fluid(iterations=(25, 20, 6), **WARY)
# The most voxels, by dimension, of the copy that is searched, and of the one on which `mind` judges `lncc`.
SEARCHED, REFEREED = {2: 5_000, 3: 60_000}, {2: 80_000, 3: 500_000}
# To replace the affine stage's first map, another must leave at most this share of its mismatch.
TURN_SHARE, HEADER_SHARE = 0.8, 0.97
# The same for the search's start to replace none.
SEARCH_SHARE = 0.985
# Within one contrast only mismatch makes correlation negative, and at most this share of it, plus this much.
OPPOSED_SHARE, OPPOSED_NOISE = 0.45, 0.02
# Nor does following the intensities leave the descriptors this many times further apart than they need be. That
# counts only where some correlation is negative, since any near-perfect match can be bettered by such a factor.
MISLED = 1.2
# A stiffer field must leave at most this share of the loose one's mismatch. Of those within a tie, the stiffest wins.
STIFFER_SHARE, TIE = 0.95, 1.03
# A step rests on this many voxels for each unit of the scans' ratio of noise to shared signal.
SUPPORT = 21
# The widths of the Gaussians that hold so many voxels, and the stiffness that each asks for.
WIDTHS, STIFFNESSES = (1.5, 2.0, 2.5, 4.0), (0, 1, 1, 2)


@dataclass(eq=False)
class Trial:
    """Of one problem, from its affine map. Nothing is computed until it is asked for."""

    problem: Problem
    start: Start | None = None
    # What a mirror image of the moving scan leaves, if the affine stage found one that might match.
    mirrored_mismatch: float = math.inf
    had_affine_stage: bool = False

    @cached_property
    def _coarse(self) -> Problem:
        return evidence.reduced(self.problem, evidence.COARSE)

    @cached_property
    def _displacement(self) -> Volume:
        return self._followed(SelfSimilarity, 1)

    @cached_property
    def mismatch(self) -> float:
        return 1 - evidence.likeness(self._coarse, self._displacement)

    @cached_property
    def fine_likeness(self) -> float:
        """On a finer copy than the trial saw, where two people differ and two scans of one person don't."""
        fine = evidence.reduced(self.problem, REFEREED)
        return evidence.likeness(fine, self._on(fine, self._displacement))

    @cached_property
    def opposed(self) -> float:
        # Tissues that swap their order, as grey and white matter do, are too thin to show on the coarse copy.
        fine = evidence.reduced(self.problem, evidence.FINE)
        return evidence.opposed(fine, self._on(fine, self._displacement))

    def _refereed(self, *displacements: Volume) -> list[float]:
        """How far apart each leaves the descriptors, on a copy that is finer than any run saw."""
        referee = Level(evidence.reduced(self.problem, REFEREED).measured_by(SelfSimilarity).described())
        return [referee.force(self._on(referee.problem, each)).value for each in displacements]

    def _followed(self, metric: type[Metric], stiffness: float) -> Volume:
        return SOLVER.solve(replace(self._coarse, metric=metric, findings=Findings(stiffness, self.start)), Run())

    @cached_property
    def disagreement(self) -> float:
        """How far the edges miss their places after a trial each way, in the coarse copy's mean voxels."""
        coarse, domain = self._coarse, self._coarse.fixed.domain
        warped = coarse.warp(None)
        back = Trial(replace(coarse, fixed=warped, moving=coarse.fixed, affine=operators.IDENTITY))
        miss = operators.compose(coarse.workers, back._displacement, self._displacement, domain.zeros(3))
        edges = ndimage.gaussian_gradient_magnitude(coarse.fixed.channels[0], 0.7) * coarse.overlap(warped) + TINY
        return float(np.average(np.linalg.norm(miss.T * domain.relative_spacing, axis=-1).T, weights=edges))

    @cached_property
    def realigned_mismatch(self) -> float:
        """What would be left after an affine stage."""
        from sitktopo.registration.affine import align

        return best_start(self._coarse, align(self._coarse, True, lambda _: None)).mismatch

    @cached_property
    def overlap(self) -> float:
        return evidence.overlap(self._coarse)

    @cached_property
    def contrasts_differ(self) -> bool:
        if self.opposed > OPPOSED_SHARE * self.mismatch + OPPOSED_NOISE:
            return True
        return self.opposed > OPPOSED_NOISE and self.misled > MISLED

    @cached_property
    def misled(self) -> float:
        # From the descriptors' own result, or large motion would pass for another contrast.
        domain = self._coarse.fixed.domain
        coarser = level_domain(domain, 2 * domain.finest)
        start = Start(coarser, operators.transfer(self._coarse.workers, self._displacement, domain, coarser))
        followed = SOLVER.solve(replace(self._coarse, findings=Findings(start=start)), Run())
        after, before = self._refereed(followed, self._displacement)
        return after / (before + TINY)

    def stiffness(self, metric: type[Metric]) -> float:
        """How smooth a field this metric's evidence bears."""
        if metric.across_contrasts and not metric.described:
            return self._least_misleading(metric) if self.contrasts_differ else 0
        # The less alike the scans are, the more voxels a step must rest on. In a plane that takes a wider window.
        noise = max(1 / max(1 - self.mismatch, 0.1) ** 2 - 1, 0)
        width = (SUPPORT * noise) ** (1 / self.problem.fixed.domain.dimension) / (2 * math.sqrt(math.pi))
        return float(np.interp(width, WIDTHS, STIFFNESSES))

    def _least_misleading(self, metric: type[Metric]) -> int:
        """A metric that learns its own match of intensities can find motion where there is none."""
        loose, *stiffer = self._refereed(*(self._followed(metric, stiffness) for stiffness in range(4)))
        if min(stiffer) >= STIFFER_SHARE * loose:
            return 0
        return max(stiffness for stiffness, cost in enumerate(stiffer, 1) if cost <= TIE * min(stiffer))

    def searched(self) -> "Trial":
        """The trial from a discrete search's result, if that ends better than this one."""
        domain = self.problem.fixed.domain
        # In a smaller scan, most offsets would lead outside.
        if domain.size.max() < 4 * Search.reach:
            return self
        spacing = spacing_within(domain, SEARCHED[domain.dimension])
        described = self.problem.measured_by(SelfSimilarity).shrunk(spacing, GUIDE_DETAIL)
        other = replace(self, start=Start(described.fixed.domain, Search().solve(described)))
        return other if other.mismatch < SEARCH_SHARE * self.mismatch else self

    def _on(self, finer: Problem, displacement: Volume) -> Volume:
        return operators.transfer(finer.workers, displacement, self._coarse.fixed.domain, finer.fixed.domain)


def best_start(problem: Problem, aligned: Sequence[Matrix]) -> Trial:
    """One of the affine stage's maps, or the problem's own: a sliding organ or another contrast can drag that stage."""
    trials = [Trial(replace(problem, affine=affine)) for affine in aligned]
    best, mirrors = trials[0], [trial for trial in trials[1:] if np.linalg.det(trial.problem.affine) < 0]
    turned = [trial for trial in trials[1:] if trial not in mirrors]
    for other in turned:
        best = other if other.mismatch < TURN_SHARE * best.mismatch else best
    unmoved = Trial(problem)
    covers = unmoved.overlap > 0.9 * best.overlap
    best = unmoved if covers and unmoved.mismatch < HEADER_SHARE * best.mismatch else best
    best.mirrored_mismatch = min((trial.mismatch for trial in mirrors), default=math.inf)
    best.had_affine_stage = True
    return best
