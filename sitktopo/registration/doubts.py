"""Reasons to distrust an alignment, which its certificate can't give."""

from sitktopo.registration import tuning
from sitktopo.registration.judgements import best_start, contrasts_differ
from sitktopo.registration.metrics import METRICS
from sitktopo.registration.plan import Reason
from sitktopo.registration.probe import Evidence, Trial


def doubts_of(evidence: Evidence, start: Trial, trial: Trial, metric: str) -> tuple[Reason, ...]:
    """`trial` is the one from `start`, or from a search after it.

    A trial is smooth, so it can't force unrelated scans to look alike, as the registration itself can.
    """
    doubts = []
    likeness = 1 - trial.mismatch
    is_weak = likeness < min(tuning.CHANCE_LIKENESS, trial.opposed + tuning.LEAST_EVIDENCE)
    if is_weak and (likeness < tuning.LEAST_LIKENESS or trial.disagreement > tuning.AGREED):
        doubts.append(Reason("unrelated", likeness))
    elif likeness < tuning.SURE_LIKENESS and trial.disagreement > tuning.DISAGREED:
        doubts.append(Reason("directions_disagree", trial.disagreement))
    elif not METRICS[metric].across_contrasts and contrasts_differ(start):
        doubts.append(Reason("wrong_metric", start.opposed))
    if evidence.aligns:
        mirrored = min((each.mismatch for each in evidence.mirrored), default=float("inf"))
        if mirrored < tuning.MIRROR_SHARE * trial.mismatch:
            doubts.append(Reason("mirrored", 1 - mirrored))
    elif not doubts and likeness < tuning.SURE_LIKENESS:
        realigned = best_start(trial.realigned)[0].mismatch
        if realigned < tuning.REALIGNED_SHARE * trial.mismatch:
            doubts.append(Reason("unaligned", 1 - realigned))
    if trial.overlap < tuning.LEAST_OVERLAP:
        doubts.append(Reason("little_overlap", trial.overlap))
    return tuple(doubts)
