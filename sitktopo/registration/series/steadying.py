"""The sequence for a series: one plan, a rough pass from neighbour to neighbour, then each frame's own registration."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from sitktopo.registration import likeness, planning
from sitktopo.registration.coarse_to_fine import Run
from sitktopo.registration.domain import Scan, Volume
from sitktopo.registration.doubts import doubts_of
from sitktopo.registration.intensities import BRIGHT, match_intensities
from sitktopo.registration.judgements import best_start, contrasts_differ
from sitktopo.registration.level import Coarse, Level, Problem
from sitktopo.registration.metrics import METRICS
from sitktopo.registration.pipeline import length_of
from sitktopo.registration.plan import Plan, Reason
from sitktopo.registration.probe import Evidence
from sitktopo.registration.pyramid import level_domain, shrink, spacing_within
from sitktopo.registration.request import Choices, Request
from sitktopo.registration.series import tuning
from sitktopo.registration.series.placements import Placement, centred
from sitktopo.registration.series.targets import correlations, mean_of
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
        plan = self._planned()
        self._first_pass(plan, progress)
        if not self.contrast_changes and "wrong_metric" in {each.code for own in self.doubts.values() for each in own}:
            self.contrast_changes, plan = True, self._across_contrasts(plan)
            self._first_pass(plan, lambda share: None)
        return plan

    def registrations(self, plan: Plan) -> Iterator[tuple[int, Request, Choices]]:
        """What the pipeline is to run for each frame but the reference."""
        copies, solver = self._whole, self.request.solver
        solver = replace(solver, levels=1, blur=tuning.LINEAR_BLUR) if isinstance(solver, Affine) else solver
        target, placements = self._target(plan)
        for number in copies.frames:
            if number != self.reference:
                pair = self._started(copies.pair(target, number), placements[number])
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
        voxels = slice(None) if copies.mask is None else copies.mask.ravel() >= copies.mask.max() / 2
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
        # Outlines correlate even where the tissues within have swapped their order.
        opposed = sorted(others, key=lambda n: -likeness.opposed(self._rough.pair(target, n), still))
        tried = [min(others, key=self._correlations[typical].__getitem__), *opposed[: tuning.OPPOSED_FRAMES]]
        target = self._whole.as_target(typical)
        found = {n: Evidence(self._whole.pair(target, n), aligns=False) for n in (*tried, opposed[-1])}
        related = [found[n] for n in tried if 1 - found[n].given.mismatch > tuning.SUSPECT_LIKENESS]
        differing = next((each for each in related if contrasts_differ(each.given)), None)
        evidence, self.contrast_changes = differing or [*related, found[opposed[-1]]][0], differing is not None
        solver = self.request.solver
        metric = self.choices.metric or (solver.cross_metric if differing else solver.default_metric)
        plan = planning.plan(replace(self.choices, metric=metric, assesses=False), evidence)
        why = Reason("two_contrasts" if differing else "one_contrast", evidence.given.opposed)
        reasons = {"start": Reason("given"), "metric": Reason("asked") if self.choices.metric else why}
        # A run in which both scans move would not start from the frame's rough map.
        plan = replace(plan, start=planning.rows_of(np.eye(4)), searched=False, symmetric=False, fingerprint="")
        plan = replace(
            plan, reasons={**plan.reasons, "search": Reason("unused"), "symmetry": Reason("unused"), **reasons}
        )
        return self._across_contrasts(plan) if differing else plan

    def _across_contrasts(self, plan: Plan) -> Plan:
        """Some frames of such a series show little but their outline, so the field is held more than a pair's."""
        solver = self.request.solver
        if not self.choices.metric and plan.metric != solver.cross_metric:
            reasons = {name: reason for name, reason in plan.reasons.items() if name not in ("metric", "guide")}
            plan = replace(plan, metric=solver.cross_metric, guide=None, reasons=reasons)
        if not solver.follows_trials or plan.stiffness is not None:
            return plan
        reasons = {**plan.reasons, "stiffness": Reason("descriptors")}
        return replace(plan, caution=max(plan.caution, self._changing_caution), reasons=reasons)

    @property
    def _changing_caution(self) -> float:
        return tuning.CHANGING_CAUTION[self._whole.domain.dimension]

    def _first_pass(self, plan: Plan, progress: Callable[[float], None]) -> None:
        self.doubts, self._placements = {}, {}
        for done, _ in enumerate(self._from_neighbours(plan), 1):
            progress(done / len(self.frames))
        self._try_suspects(plan)

    def _from_neighbours(self, plan: Plan) -> Iterator[int]:
        """Outward from the anchor, each frame from its neighbour's map. One that matches better unmoved tries both."""
        anchor, numbers, metric = self._anchor, list(self.frames), self._first_metric(plan)
        target, judge, at = self._rough.as_target(anchor), self._judged.as_target(anchor), numbers.index(anchor)
        self._placements[anchor] = Placement()
        for side in numbers[at + 1 :], numbers[:at][::-1]:
            last = Placement()
            for number in side:
                cost = partial(_cost, self._judged.pair(judge, number).measured_by(METRICS[metric]))
                found = self._placed(target, number, last, plan, metric)
                if cost(Placement()) < cost(last):
                    other = self._placed(target, number, Placement(), plan, metric)
                    found = other if cost(other) < cost(found) - tuning.CLEAR_GAIN else found
                last = self._placements[number] = found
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

    def _target(self, plan: Plan) -> tuple[Scan, dict[int, Placement]]:
        """What every frame is registered to in the end, and their placements from its space."""
        copies, placements = self._whole, self._placements
        sound = [number for number in self.frames if number not in self.doubts]
        if self.reference is not None and not self.contrast_changes:
            return copies.as_target(self.reference), placements
        on = sound if self.reference is None else [self.reference]
        placements = centred(placements, on, self.request.solver.family, self._rough.domain, self.request.pair.workers)
        shown = [n for n in sound if not self.contrast_changes or self._shares_anchors_contrast(n)]
        if not METRICS[plan.metric].across_contrasts:
            self.doubts |= {n: (Reason("wrong_metric"),) for n in sound if n not in shown and n != self.reference}
        return mean_of((copies.aligned(n, placements[n]) for n in shown), copies.mask), placements

    def _shares_anchors_contrast(self, number: int) -> bool:
        """In a mean, opposite contrasts would cancel."""
        copies, placement = self._rough, self._placements[number]
        pair = replace(copies.pair(copies.as_target(self._anchor), number), affine=placement.affine)
        return likeness.opposed(pair, placement.on(pair.workers, copies.domain)) < tuning.MOST_OPPOSED

    def _placed(self, target: Scan, number: int, start: Placement, plan: Plan, metric: str) -> Placement:
        """One rough registration. Every deformable method leaves these to the fluid."""
        pair = self._started(self._rough.pair(target, number).measured_by(METRICS[metric]), start)
        if start.bend is None and pair.is_solved():
            return start
        if pair.metric.direct:
            pair = match_intensities(pair, BRIGHT)
        if isinstance(solver := self.request.solver, Affine):
            return Placement(replace(solver, tolerance=10 * solver.tolerance).solve(pair, Run()).affine)
        caution = plan.caution if self.request.solver.follows_trials else self._changing_caution * self.contrast_changes
        smoothness = Smoothness(length_of(plan.stiffness, pair), caution, plan.kinship)
        return Placement(start.affine, Coarse(target.domain, Fluid().smoothed(smoothness, pair).displace(pair, Run())))

    def _started(self, pair: Problem, start: Placement) -> Problem:
        coarse = level_domain(pair.fixed.domain, tuning.SEED_VOXELS * pair.fixed.domain.finest)
        return replace(pair, affine=start.affine, seed=start.bend and Coarse(coarse, start.on(pair.workers, coarse)))


def _cost(pair: Problem, placement: Placement) -> float:
    pair = replace(pair, affine=placement.affine)
    return Level(pair.shrunk(pair.fixed.domain.finest)).force(placement.on(pair.workers, pair.fixed.domain)).value


def _likeness(pair: Problem, placement: Placement) -> float:
    return likeness.correlation(replace(pair, affine=placement.affine), placement.on(pair.workers, pair.fixed.domain))
