"""The conclusions from evidence that both the plan and the doubts rest on."""

from sitktopo.registration import tuning
from sitktopo.registration.plan import Reason
from sitktopo.registration.probe import Evidence, Trial


def best_start(evidence: Evidence) -> tuple[Trial, Reason]:
    """One of the affine stage's maps, or the given one: a sliding organ or another contrast can drag that stage."""
    if not evidence.aligns:
        return evidence.given, Reason("given")
    best, code, given = evidence.aligned, "aligned", evidence.given
    for other in evidence.turned:
        if other.mismatch < tuning.TURN_SHARE * best.mismatch:
            best, code = other, "turned"
    if given.overlap > tuning.KEPT_OVERLAP * best.overlap and given.mismatch < tuning.GIVEN_SHARE * best.mismatch:
        best, code = given, "given_is_better"
    if evidence.searches and _is_outswept(evidence, best):
        best, code = evidence.swept, "swept"
    # Landmarks on a sliding organ would drag a start too, so they overrule only one that is plainly wrong.
    if evidence.marked and evidence.stray(best) > tuning.LANDMARK_REACH:
        best, code = evidence.marked, "marked"
    return best, Reason(code, 1 - best.mismatch)


def _is_outswept(evidence: Evidence, start: Trial) -> bool:
    """Likeness can't judge this, since two unrelated views through one lens are alike by their outlines."""
    height = evidence.height(start)
    return height < tuning.SURE_HEIGHT and evidence.peak.height > max(tuning.CHANCE_HEIGHT, tuning.PEAK_GAIN * height)


def contrasts_differ(trial: Trial) -> bool:
    if trial.opposed > tuning.OPPOSED_SHARE * trial.mismatch + tuning.OPPOSED_NOISE:
        return True
    # Any near-perfect match can be bettered by a large factor, so that counts only beside some opposition.
    return trial.opposed > tuning.OPPOSED_NOISE and trial.misled > tuning.MISLED
