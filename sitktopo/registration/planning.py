"""From what the user chose and what the scans show to a plan. What the user set always wins."""

import math
from dataclasses import replace

import numpy as np

from sitktopo.registration import tuning
from sitktopo.registration.doubts import doubts_of
from sitktopo.registration.judgements import best_start, contrasts_differ
from sitktopo.registration.metrics import METRICS
from sitktopo.registration.plan import Plan, Reason
from sitktopo.registration.probe import Evidence, Trial
from sitktopo.registration.request import Choices
from sitktopo.registration.solvers import SOLVERS


def plan(choices: Choices, evidence: Evidence) -> Plan:
    """An earlier plan for the same input is kept whole, and asks for no evidence. For other input its settings are."""
    earlier, solver = choices.earlier, SOLVERS[choices.method]
    # Another metric needs its own guide and caution.
    kept = earlier if earlier and choices.metric in (None, earlier.metric) else None
    kept = kept if kept and kept.longitudinal == choices.longitudinal else None
    stiffness = earlier.stiffness if earlier and choices.stiffness is None else choices.stiffness
    if kept and (kept.fingerprint, kept.stiffness) == (choices.fingerprint, stiffness):
        return replace(
            kept, symmetric=kept.symmetric and _may_move_both(choices), settings=choices.settings, inputs=choices.inputs
        )

    start, why_start = best_start(evidence)
    metric, why_metric = _metric(choices, start)
    # Between visits nothing has moved far, and the finest change must not be led by coarse descriptors.
    follows = solver.follows_trials and not choices.longitudinal
    trial, why_search = _searched(start) if follows else (start, Reason("unused"))
    guide = solver.guide if follows and metric == solver.default_metric else None
    reasons = {"start": why_start, "search": why_search, "metric": why_metric}
    reasons["guide"] = Reason("coarse_detail" if guide else "unused")
    caution, kinship, reasons["stiffness"] = 0.0, Plan.kinship, Reason("unused" if solver.family else "default")
    if kept:
        kinship, reasons["metric"] = kept.kinship, why_metric if choices.metric else Reason("kept")
    elif follows:
        kinship = trial.kinship
    if stiffness is not None:
        reasons["stiffness"] = Reason("kept" if choices.stiffness is None else "asked")
    elif kept:
        caution, reasons["stiffness"] = kept.caution, Reason("kept")
    elif follows:
        caution, reasons["stiffness"] = _caution(evidence, trial, metric)
    symmetric, noise_floor, reasons["symmetry"] = _symmetry(choices, kept, metric, kinship)
    return Plan(
        method=choices.method,
        metric=metric,
        guide=guide,
        stiffness=stiffness,
        caution=caution,
        kinship=kinship,
        symmetric=symmetric,
        longitudinal=choices.longitudinal,
        noise_floor=noise_floor,
        start=rows_of(np.linalg.inv(start.affine) if evidence.is_exchanged else start.affine),
        searched=trial is not start,
        reasons=reasons,
        doubts=doubts_of(evidence, start, trial, metric) if choices.assesses else (),
        settings=choices.settings,
        inputs=choices.inputs,
        fingerprint=choices.fingerprint,
    )


def without_evidence(choices: Choices, start: np.ndarray, why: str) -> Plan:
    """For scans that are identical, or that are not compared."""
    earlier = choices.earlier or Plan(method=choices.method, metric=SOLVERS[choices.method].default_metric, start=())
    return replace(
        earlier,
        metric=choices.metric or earlier.metric,
        stiffness=earlier.stiffness if choices.stiffness is None else choices.stiffness,
        start=rows_of(start),
        searched=False,
        longitudinal=choices.longitudinal,
        reasons={"start": Reason(why)},
        doubts=(),
        settings=choices.settings,
        inputs=choices.inputs,
        fingerprint=choices.fingerprint,
    )


def rows_of(matrix: np.ndarray) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, matrix.tolist()))


def _metric(choices: Choices, trial: Trial) -> tuple[str, Reason]:
    if choices.metric or choices.earlier:
        return choices.metric or choices.earlier.metric, Reason("asked")  # type: ignore[union-attr]
    solver = SOLVERS[choices.method]
    if contrasts_differ(trial):
        return solver.cross_metric, Reason("two_contrasts", trial.opposed)
    return solver.default_metric, Reason("one_contrast", trial.opposed)


def _may_move_both(choices: Choices) -> bool:
    return SOLVERS[choices.method].moves_both and not choices.is_one_sided


def _symmetry(choices: Choices, kept: Plan | None, metric: str, kinship: float) -> tuple[bool, float, Reason]:
    """Whether both scans move, and the noise floor. They do wherever that was found to cost no accuracy."""
    # Between two people, faint texture doesn't correspond, and would only mislead.
    floor = float(np.interp(kinship, tuning.TRUSTED_KINSHIP, (tuning.STRANGER_FLOOR, 0)))
    if kept:
        return kept.symmetric and _may_move_both(choices), kept.noise_floor, Reason("kept")
    if not _may_move_both(choices):
        return False, floor, Reason("one_sided")
    if choices.longitudinal:
        return True, tuning.VISIT_FLOOR, Reason("asked")
    if kinship >= tuning.RESCAN_KINSHIP:
        return True, tuning.RESCAN_FLOOR, Reason("rescan", kinship)
    if METRICS[metric].described:
        return True, 0.0, Reason("contrasts_alike")
    return False, floor, Reason("overlap_first", kinship)


def _searched(trial: Trial) -> tuple[Trial, Reason]:
    if (other := trial.searched) is None:
        return trial, Reason("too_small")
    if other.mismatch < tuning.SEARCH_SHARE * trial.mismatch:
        return other, Reason("search_gained", 1 - other.mismatch)
    return trial, Reason("search_gained_nothing", 1 - other.mismatch)


def _caution(evidence: Evidence, trial: Trial, metric: str) -> tuple[float, Reason]:
    """How smooth a field this metric's evidence bears."""
    if METRICS[metric].described:
        return 1.0, Reason("descriptors")
    if METRICS[metric].across_contrasts:
        # Such a run moves one scan, and the metric can mislead far more one way than the other.
        caution = _least_misleading(evidence.as_run(trial), metric) if contrasts_differ(trial) else 0.0
        return caution, Reason("refereed")
    # The less alike the scans are, the more voxels a step must rest on. In a plane that takes a wider window.
    noise = max(1 / max(1 - trial.mismatch, 0.1) ** 2 - 1, 0)
    width = (tuning.SUPPORT * noise) ** (1 / trial.dimension) / (2 * math.sqrt(math.pi))
    return float(np.interp(width, tuning.SUPPORT_WIDTHS, tuning.SUPPORT_CAUTIONS)), Reason(
        "likeness", 1 - trial.mismatch
    )


def _least_misleading(trial: Trial, metric: str) -> float:
    """A metric that learns its own match of intensities can find motion where there is none."""
    loose, *stiffer = trial.mismatch_by_caution(metric)
    if min(stiffer) >= tuning.CAUTION_SHARE * loose:
        return 0.0
    return float(max(n for n, cost in enumerate(stiffer, 1) if cost <= tuning.CAUTION_TIE * min(stiffer)))
