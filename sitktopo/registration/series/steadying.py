"""The sequence for a series: one plan, a rough pass from neighbour to neighbour, then each frame's own registration."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from sitktopo.registration import likeness, planning
from sitktopo.registration.coarse_to_fine import Run
from sitktopo.registration.domain import ImageDomain, Scan, Volume
from sitktopo.registration.doubts import doubts_of
from sitktopo.registration.intensities import BRIGHT, match_intensities
from sitktopo.registration.judgements import best_start, contrasts_differ
from sitktopo.registration.level import Coarse, Level, Problem
from sitktopo.registration.metrics import METRICS
from sitktopo.registration.pipeline import length_of
from sitktopo.registration.plan import Plan, Reason
from sitktopo.registration.probe import Evidence, Trial
from sitktopo.registration.pyramid import level_domain, shrink, spacing_within
from sitktopo.registration.request import Choices, Request
from sitktopo.registration.series import tuning
from sitktopo.registration.series.placements import Placement, centred
from sitktopo.registration.series.targets import Contrasts, correlations, mean_of, sampled_voxels
from sitktopo.registration.solvers.base import Smoothness
from sitktopo.registration.solvers.fluid import Fluid
from sitktopo.registration.solvers.linear import Affine

# It stands for every pair of a series, so that the pipeline keeps their one plan whole, and runs no trial.
FINGERPRINT = "series"


class Copies:
    """The frames, and the mask of their common space, at one resolution."""

    def __init__(self, pair: Problem, frames: Mapping[int, Scan], mask: Volume | None, spacing: float) -> None:
        """`pair` is any two frames, of which the fixed one has the common domain."""
        space = Scan(pair.fixed.domain, pair.fixed.channels, mask)
        self._pair, self._space = pair, shrink(pair.workers, space, level_domain(space.domain, spacing))
        self.frames = {n: shrink(pair.workers, each, level_domain(each.domain, spacing)) for n, each in frames.items()}
        self.domain, self.mask = self._space.domain, self._space.mask

    def pair(self, target: Scan, number: int) -> Problem:
        return replace(self._pair, fixed=target, moving=self.frames[number])

    def aligned(self, number: int, placement: Placement) -> Scan:
        return placement.warp(self.pair(self._space, number))

    def as_target(self, number: int) -> Scan:
        """A frame where its header puts it."""
        scan = self.frames[number]
        if not np.array_equal(scan.domain.to_physical, self.domain.to_physical):
            scan = self.aligned(number, Placement())
        masks = [each for each in (scan.mask, self.mask) if each is not None]
        return Scan(self.domain, scan.channels, np.prod(masks, axis=0) if masks else None)


@dataclass(eq=False)
class Series:
    """`request` is for any two frames, on the common grid, where `mask` lies too. `frames` go by their numbers."""

    request: Request
    choices: Choices
    frames: Mapping[int, Scan]
    mask: Volume | None = None
    # The frame whose space is the common one. Without it, that is their mean.
    reference: int | None = None

    contrast_changes: bool = field(default=False, init=False)
    doubts: dict[int, tuple[Reason, ...]] = field(default_factory=dict, init=False)
    _placements: dict[int, Placement] = field(default_factory=dict, init=False)

    def prepare(self, progress: Callable[[float], None]) -> Plan:
        """Place every frame roughly, and return the plan for the rest."""
        plan = self._first_pass(self._planned(), lambda share: progress(share / 2))
        if not self.contrast_changes and any(
            each.code == "wrong_metric" for own in self.doubts.values() for each in own
        ):
            self.contrast_changes = True
            plan = self._first_pass(self._across_contrasts(plan), lambda share: None)
        if not self.contrast_changes or len(self._sound) < 2:
            return plan
        plan = self._for_predictions(plan)
        for done in range(tuning.REFINEMENTS):
            progress((1 + done / tuning.REFINEMENTS) / 2)
            self._refine(plan)
        return plan

    def registrations(self, plan: Plan) -> Iterator[tuple[int, Request, Choices]]:
        """What the pipeline is to run for each frame but the reference."""
        copies, solver = self._whole, self.request.solver
        solver = replace(solver, levels=1, blur=tuning.LINEAR_BLUR) if isinstance(solver, Affine) else solver
        target = self._targets(copies)
        for number in copies.frames:
            if number != self.reference:
                pair = self._started(copies.pair(target(number), number), self._placements[number])
                yield number, replace(self.request, pair=pair, solver=solver), self._keeping(plan, pair)

    def unmoved(self, plan: Plan) -> tuple[Request, Choices]:
        """The same for a frame that stays where it is."""
        pair = replace(self.request.pair, moving=self.request.pair.fixed)
        return replace(self.request, pair=pair), self._keeping(plan, pair)

    def _keeping(self, plan: Plan, pair: Problem) -> Choices:
        own = replace(plan, start=planning.rows_of(pair.affine), fingerprint=FINGERPRINT)
        return replace(self.choices, metric=None, earlier=own, fingerprint=FINGERPRINT)

    @cached_property
    def _whole(self) -> Copies:
        return Copies(
            self.request.pair, self.frames, self.mask, min(each.domain.finest for each in self.frames.values())
        )

    @cached_property
    def _rough(self) -> Copies:
        domain = self._whole.domain
        spacing = min(2 * domain.finest, spacing_within(domain, tuning.ROUGH_VOXELS[domain.dimension]))
        return Copies(self.request.pair, self.frames, self.mask, spacing)

    @cached_property
    def _judged(self) -> Copies:
        domain = self._whole.domain
        spacing = spacing_within(domain, tuning.JUDGED_VOXELS[domain.dimension])
        return Copies(self.request.pair, self._rough.frames, self.mask, spacing)

    @cached_property
    def _correlations(self) -> dict[int, dict[int, float]]:
        """Of the frames as they come."""
        copies = self._judged
        voxels = sampled_voxels(copies.domain.voxels, copies.mask)
        table = correlations(np.array([copies.aligned(n, Placement()).channels.ravel()[voxels] for n in self.frames]))
        return {n: dict(zip(self.frames, row, strict=True)) for n, row in zip(self.frames, table.tolist(), strict=True)}

    @cached_property
    def _typical(self) -> int:
        """The frame that is most like the others."""
        return max(self.frames, key=lambda n: sum(self._correlations[n].values()))

    @property
    def _anchor(self) -> int:
        """What the first pass registers to. A reference in the midst of a change of contrast may show little."""
        return self._typical if self.reference is None or self.contrast_changes else self.reference

    def _planned(self) -> Plan:
        """On the hardest pair that shows one anatomy. Trials go to the frames that are least like the typical one."""
        typical, others = self._typical, [number for number in self.frames if number != self._typical]
        target, still = self._rough.as_target(typical), self._rough.domain.zeros(3)
        opposed = {n: likeness.opposed(self._rough.pair(target, n), still) for n in others}
        # Outlines correlate even where the tissues within have swapped their order.
        tried = [min(others, key=self._correlations[typical].__getitem__)]
        tried += sorted(others, key=opposed.__getitem__, reverse=True)[: tuning.OPPOSED_FRAMES]
        pairs = [self._whole.pair(self._whole.as_target(typical), number) for number in dict.fromkeys(tried)]
        found = [Evidence(pair, aligns=False) for pair in pairs]
        related = [each for each in found if 1 - each.given.mismatch > tuning.SUSPECT_LIKENESS]
        differing = next((each for each in related if contrasts_differ(each.given)), None)
        if not related:
            # Their motion hides their contrast.
            nearest = self._whole.pair(pairs[0].fixed, min(others, key=opposed.__getitem__))
            related = [Evidence(nearest, aligns=False)]
        self.contrast_changes = differing is not None
        metric = self.choices.metric or (None if differing else self.request.solver.default_metric)
        plan = planning.plan(replace(self.choices, metric=metric, assesses=False), differing or related[0])
        if metric != self.choices.metric:
            plan = replace(plan, reasons={**plan.reasons, "metric": Reason("one_contrast", related[0].given.opposed)})
        return replace(plan, start=planning.rows_of(np.eye(4)), searched=False, fingerprint="")

    def _across_contrasts(self, plan: Plan) -> Plan:
        reasons = {name: reason for name, reason in plan.reasons.items() if name == "start"}
        metric = self.choices.metric or self.request.solver.cross_metric
        return replace(plan, metric=metric, guide=None, caution=self._caution(1.0), reasons=reasons)

    def _for_predictions(self, plan: Plan) -> Plan:
        """A metric of one contrast is the more exact, but only if even the oddest frame's contrast is predicted."""
        copies, contrasts = self._rough, self._contrasts(self._rough)
        number = contrasts.oddest
        pair = replace(
            copies.pair(contrasts.target(number), number), moving=copies.aligned(number, self._placements[number])
        )
        plan = self._across_contrasts(plan)
        metric = plan.metric if contrasts_differ(Trial(pair)) else self.request.solver.default_metric
        caution = self._caution(tuning.PREDICTED_CAUTION)
        return replace(plan, metric=self.choices.metric or metric, caution=caution, kinship=Plan.kinship)

    def _caution(self, wanted: float) -> float:
        return wanted if self.request.solver.follows_trials and self.choices.stiffness is None else 0.0

    def _first_pass(self, plan: Plan, progress: Callable[[float], None]) -> Plan:
        self.doubts, self._placements = {}, {}
        for done, _ in enumerate(self._from_neighbours(plan), 1):
            progress(done / len(self.frames))
        self._try_suspects(plan)
        self._centre()
        return plan

    def _from_neighbours(self, plan: Plan) -> Iterator[int]:
        """Outward from the anchor. A frame starts from its neighbour's map, unless it matches better as it is."""
        anchor, numbers = self._anchor, list(self.frames)
        target, at = self._rough.as_target(anchor), numbers.index(anchor)
        judge, metric = self._judged.as_target(anchor), METRICS[self._first_metric(plan)]
        self._placements[anchor] = Placement()
        for side in numbers[at + 1 :], numbers[:at][::-1]:
            last = Placement()
            for number in side:
                pair = self._judged.pair(judge, number).measured_by(metric)
                start = min(last, Placement(), key=lambda each, pair=pair: _cost(pair, each))  # type: ignore[misc]
                last = self._placements[number] = self._placed(target, number, start, plan, self._first_metric(plan))
                yield number

    def _first_metric(self, plan: Plan) -> str:
        suits = METRICS[plan.metric].across_contrasts or not self.contrast_changes
        return plan.metric if suits else self.request.solver.cross_metric

    def _try_suspects(self, plan: Plan) -> None:
        """A frame that matches badly gets what any pair does: a search for its pose, and a look for doubts."""
        judge, target = self._judged.as_target(self._anchor), self._rough.as_target(self._anchor)
        scores = {n: _likeness(self._judged.pair(judge, n), each) for n, each in self._placements.items()}
        del scores[self._anchor]
        least = max(tuning.SUSPECT_LIKENESS, tuning.SUSPECT_SHARE * float(np.median(list(scores.values()))))
        for number in (n for n, score in scores.items() if score < least):
            evidence = Evidence(self._rough.pair(target, number), aligns=True)
            trial = best_start(evidence)[0]
            if doubts := doubts_of(evidence, trial, trial, self._first_metric(plan)):
                self.doubts[number] = doubts
                continue
            found = self._placed(target, number, Placement(trial.affine), plan, self._first_metric(plan))
            if _likeness(self._judged.pair(judge, number), found) > scores[number]:
                self._placements[number] = found
        for number in self.doubts:
            self._placements[number] = Placement()

    def _refine(self, plan: Plan) -> None:
        copies = self._rough
        contrasts = self._contrasts(copies)
        for number in self._sound:
            found = self._placed(contrasts.target(number), number, self._placements[number], plan, plan.metric)
            self._placements[number] = found
            contrasts.update(number, copies.aligned(number, found))
        self._centre()

    @property
    def _sound(self) -> list[int]:
        """The frames that shape the common space."""
        return [number for number in self.frames if number not in self.doubts]

    def _contrasts(self, copies: Copies) -> Contrasts:
        return Contrasts((copies.aligned(n, self._placements[n]) for n in self._sound), self._sound, copies.mask)

    def _targets(self, copies: Copies) -> Callable[[int], Scan]:
        """Each frame's target in the common space."""
        if self.reference is None or self.contrast_changes:
            common = mean_of((copies.aligned(n, self._placements[n]) for n in self._sound), copies.mask)
        else:
            common = copies.as_target(self.reference)
        if not self.contrast_changes or len(self._sound) < 2:
            return lambda number: common
        contrasts = self._contrasts(copies)
        return lambda number: common if number in self.doubts else contrasts.target(number)

    def _centre(self) -> None:
        on = self._sound if self.reference is None else [self.reference]
        if on != [self._anchor] or self.contrast_changes:
            family, workers = self.request.solver.family, self.request.pair.workers
            self._placements = centred(self._placements, on, family, self._rough.domain, workers)

    def _placed(self, target: Scan, number: int, start: Placement, plan: Plan, metric: str) -> Placement:
        """One rough registration. Every deformable method leaves these to the fluid."""
        pair = self._started(self._rough.pair(target, number).measured_by(METRICS[metric]), start)
        if pair.metric.direct:
            pair = match_intensities(pair, BRIGHT)
        if isinstance(solver := self.request.solver, Affine):
            return Placement(replace(solver, tolerance=10 * solver.tolerance).solve(pair, Run()).affine)
        caution = plan.caution if self.request.solver.follows_trials else float(self.contrast_changes)
        smoothness = Smoothness(length_of(plan.stiffness, pair), caution, plan.kinship)
        return Placement(start.affine, Coarse(target.domain, Fluid().smoothed(smoothness, pair).displace(pair, Run())))

    def _started(self, pair: Problem, start: Placement) -> Problem:
        coarse: ImageDomain = level_domain(pair.fixed.domain, tuning.SEED_VOXELS * pair.fixed.domain.finest)
        return replace(pair, affine=start.affine, seed=start.bend and Coarse(coarse, start.on(pair.workers, coarse)))


def _cost(pair: Problem, placement: Placement) -> float:
    pair = replace(pair, affine=placement.affine)
    return Level(pair.shrunk(pair.fixed.domain.finest)).force(placement.on(pair.workers, pair.fixed.domain)).value


def _likeness(pair: Problem, placement: Placement) -> float:
    return likeness.correlation(replace(pair, affine=placement.affine), placement.on(pair.workers, pair.fixed.domain))
