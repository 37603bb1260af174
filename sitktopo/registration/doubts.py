"""Reasons to distrust an alignment, which its certificate can't give."""

from sitktopo.registration.metrics.base import Metric
from sitktopo.registration.trial import Trial

# Two unrelated bodies can reach this likeness by their outlines alone.
CHANCE_LIKENESS = 0.45
# Below that, likeness must exceed the share of negative correlation, which chance puts at 1/2, by this much.
LEAST_EVIDENCE = 0.12
LEAST_OVERLAP = 0.3
# In the trial's voxels. Trials each way that agree within the first vouch for a weak likeness above the third.
AGREED, DISAGREED, LEAST_LIKENESS = 1.2, 1.8, 0.15
# Scans this alike always agree, so the second trial is spared.
SURE_LIKENESS = 0.7
# A mirror image is suspected if it leaves less than this share of the mismatch.
MIRROR_SHARE = 0.85
# And a missing affine stage if one leaves less than this share.
REALIGNED_SHARE = 0.7


def doubts_of(trial: Trial, metric: type[Metric], contrasts_differ: bool) -> tuple[str, ...]:
    """The trial is smooth, so it can't force unrelated scans to look alike, as the registration itself can."""
    doubts = []
    likeness = 1 - trial.mismatch
    is_weak = likeness < min(CHANCE_LIKENESS, trial.opposed + LEAST_EVIDENCE)
    if is_weak and (likeness < LEAST_LIKENESS or trial.disagreement > AGREED):
        doubts.append(
            f"The scans match little better than unrelated ones (likeness {likeness:.2f} of 1), so the alignment may "
            "be wrong. Check that they show the same anatomy, and look at the result."
        )
    elif likeness < SURE_LIKENESS and trial.disagreement > DISAGREED:
        doubts.append(
            "Aligning the scans each way gives two different answers, so the alignment may be wrong. Check that they "
            "show the same anatomy, and look at the result."
        )
    elif not metric.across_contrasts and contrasts_differ:
        doubts.append("The scans seem to differ in contrast, which this metric can't match. Use the metric mind.")
    if trial.mirrored_mismatch < MIRROR_SHARE * trial.mismatch:
        doubts.append(
            "A mirror image of the moving scan matches better, so one scan may be flipped. Check left and right in "
            "both headers."
        )
    is_suspect = not (doubts or trial.had_affine_stage) and likeness < SURE_LIKENESS
    if is_suspect and trial.realigned_mismatch < REALIGNED_SHARE * trial.mismatch:
        doubts.append("The scans match far better after an affine stage, which was left out. Turn it on.")
    if trial.overlap < LEAST_OVERLAP:
        doubts.append(
            f"The scans share only {trial.overlap:.0%} of the smaller one, so little of the map rests on them. "
            "Check their origins and spacings, or give an initial transform."
        )
    return tuple(doubts)
