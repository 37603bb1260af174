"""The one sequence of a registration: the start, the plan, the solver, the correction and the certificate."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from sitktopo.core.chain import Linear, Part
from sitktopo.core.field import Bounds, Field
from sitktopo.core.spline import Spline
from sitktopo.correction.composite import correct_composite
from sitktopo.correction.final import correct_in_place
from sitktopo.errors import CorrectionError, InputError
from sitktopo.jacobian.composite import Composite
from sitktopo.registration import operators, planning, tuning
from sitktopo.registration.coarse_to_fine import Run
from sitktopo.registration.detail import needed_spacing
from sitktopo.registration.displacements import as_field, fill_field, from_field
from sitktopo.registration.domain import ImageDomain, Matrix, Volume
from sitktopo.registration.halfway import joined
from sitktopo.registration.intensities import BRIGHT, WHOLE_HISTOGRAM, match_intensities
from sitktopo.registration.level import Problem
from sitktopo.registration.metrics import METRICS
from sitktopo.registration.noise import noise_variance
from sitktopo.registration.plan import Plan
from sitktopo.registration.probe import Evidence
from sitktopo.registration.request import Choices, Request
from sitktopo.registration.solvers.base import Found, Smoothness
from sitktopo.registration.symmetric import between, rigidly_aligned
from sitktopo.registration.terms.guide import Guide
from sitktopo.registration.terms.landmarks import nearest_nodes
from sitktopo.registration.terms.rigidity import RigidSprings
from sitktopo.report import CorrectionReport


class Holder(Protocol):
    """Where a result will be kept. The proof is of the numbers as they are there."""

    def new_field(self) -> Field: ...

    def held(self, part: Spline | Linear) -> Spline | Linear: ...


class Solution(NamedTuple):
    whole: Part
    report: CorrectionReport
    plan: Plan


def register(request: Request, choices: Choices, run: Run, holder: Holder) -> Solution:
    problem = _prepared(request)
    if not request.compares_images:
        plan = planning.without_evidence(choices, problem.affine, "given")
    elif problem.is_solved() and not (request.terms or request.start.is_deformable):
        # Only mutual information would move them, by the bias of its histogram.
        plan, run.stop_reason = planning.without_evidence(choices, problem.affine, "identical"), "identical"
    else:
        plan, problem = _planned(request, choices, problem, run)
    problem = replace(problem, affine=np.array(plan.start), metric=METRICS[plan.metric])
    found = request.solver.unmoved(problem) if run.stop_reason == "identical" else _solved(request, plan, problem, run)
    del problem
    found, workers, count = _on_fixed_grid(request, found), request.pair.workers, request.grid.dimension
    if found.displacement is None:
        whole = holder.held(found.spline or Linear(found.affine[:count, :count], found.affine[:count, 3]))
        return Solution(
            whole, correct_composite(Composite([whole], count), request.limits, workers, lambda _: None), plan
        )
    field = holder.new_field()
    fill_field(workers, field, found.affine, found.displacement)
    del found
    return Solution(field, correct_in_place(field, request.bounds, workers, run.on_correction), plan)


def _prepared(request: Request) -> Problem:
    """The pair as its start leaves it, without voxels that are finer than its detail."""
    problem, start = request.pair, request.start
    if start.displacement is not None:
        return problem.warped_by(start.displacement)
    if request.compares_images and not request.counts_in_voxels:
        problem = problem.resampled(needed_spacing(problem))
    elif not request.compares_images and request.landmarks and start.aligns and start.searches:
        problem = replace(problem, affine=request.landmarks.fit(problem.fixed.domain))
    return problem


def _planned(request: Request, choices: Choices, problem: Problem, run: Run) -> tuple[Plan, Problem]:
    aligns = request.start.aligns and not request.start.is_deformable
    if not aligns:
        _require_overlap(problem)
    evidence = Evidence(problem, aligns, request.start.searches, request.landmarks, run.on_alignment)
    evidence = evidence if request.start.is_deformable else evidence.in_order()
    plan = planning.plan(choices, evidence)
    problem = replace(problem, affine=np.array(plan.start))
    _require_overlap(problem)
    return plan, replace(
        problem, seed=evidence.seed_from(problem) if plan.searched and not plan.symmetric else problem.seed
    )


def _require_overlap(problem: Problem) -> None:
    if not problem.overlaps():
        raise InputError(
            "The images, or their masks, don't overlap in physical space. Check their origins and directions, "
            "give an initial transform, or let them be aligned affinely."
        )


def _solved(request: Request, plan: Plan, pair: Problem, run: Run) -> Found:
    if plan.longitudinal and request.start.aligns:
        pair = rigidly_aligned(pair)
    if plan.noise_floor:
        noise = (noise_variance(pair.fixed) + noise_variance(pair.moving)) / 2
        pair = pair.measured_by(pair.metric.above(plan.noise_floor * noise))
    if plan.longitudinal:
        pair = pair.blurred(tuning.VISIT_BLUR * (pair.moving.domain.finest / pair.fixed.domain.finest) ** 0.5)
    length = length_of(plan.stiffness, pair)
    if not request.counts_in_voxels:
        pair = pair.resampled(length / tuning.VOXELS_A_LENGTH)
    if pair.metric.direct and request.compares_images:
        pair = match_intensities(pair, WHOLE_HISTOGRAM if request.matches_histograms else BRIGHT)
        run.value_unit = request.intensity_unit**2
    problem = between(pair, plan) if plan.symmetric else pair
    guides = (Guide(problem.measured_by(METRICS[plan.guide]), plan.caution, plan.kinship),) if plan.guide else ()
    problem = replace(problem, terms=(*guides, *request.terms))
    run.project = _projection(request, problem.onward.affine)
    run.projects_between_levels = request.corrects_between_levels
    smoothness = Smoothness(length, plan.caution, plan.kinship, plan.longitudinal)
    found = request.solver.smoothed(smoothness, problem).solve(problem, run)
    if not plan.symmetric:
        return found
    assert found.displacement is not None
    return Found(pair.affine, joined(problem, found.displacement, pair.fixed.domain))


def length_of(stiffness: float | None, problem: Problem) -> float:
    """The physical length over which that stiffness smooths."""
    return stiffness * tuning.STIFFEST_SHARE * problem.fixed.width if stiffness else 0.0


def _projection(request: Request, affine: Matrix) -> Callable[[ImageDomain, Volume], Volume]:
    """Corrects a level's displacement in place, for as long as it can without moving the landmarks' nodes."""
    # The bounds are on the whole map, and the displacement comes before the affine one.
    own = Bounds.uniform(*(bound / np.linalg.det(affine) for bound in request.bounds.widest))
    anchors, workers = request.landmarks.fixed if request.landmarks else None, request.pair.workers

    def corrected(level: ImageDomain, displacement: Volume) -> Volume:
        nonlocal anchors
        field = as_field(level, displacement)
        try:
            pinned = None if anchors is None else nearest_nodes(level, anchors)
            report = correct_in_place(field, own, workers, pinned=pinned, unfolds_rim=False)
        except CorrectionError:
            field, anchors = as_field(level, displacement), None
            report = correct_in_place(field, own, workers, unfolds_rim=False)
        return from_field(field, displacement) if report.nodes_moved else displacement

    return corrected


def _on_fixed_grid(request: Request, found: Found) -> Found:
    """With the user's start included, and any rigid bodies exactly so."""
    if found.displacement is None:
        return found
    pair, domain, affine = request.pair, request.pair.fixed.domain, found.affine
    own = domain.resized(np.array(found.displacement.shape[:0:-1]))
    displacement = operators.transfer(pair.workers, found.displacement, own, domain)
    if (start := request.start.displacement) is not None:
        affine, displacement = pair.affine, operators.compose(pair.workers, start, displacement, domain.zeros(3))
    if request.bodies:
        RigidSprings(request.bodies, replace(pair, affine=affine), domain).hold(displacement)
    return Found(affine, displacement)
