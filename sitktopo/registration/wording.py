"""The sentences for a plan's reasons and for the doubts."""

from sitktopo.registration.plan import Reason

_LOOK = "so the alignment may be wrong. Check that they show the same anatomy, and look at the result."
DOUBTS = {
    "unrelated": f"The scans match little better than unrelated ones (likeness {{:.2f}} of 1), {_LOOK}",
    "directions_disagree": f"Aligning the scans each way gives two different answers, {_LOOK}",
    "wrong_metric": "The scans seem to differ in contrast, which this metric can't match. Use the metric mind.",
    "mirrored": "A mirror image of one scan matches better, so it may be flipped. Check left and right "
    "in both headers.",
    "unaligned": "The scans match far better after an affine stage, which was left out. Turn it on.",
    "little_overlap": "The scans share only {:.0%} of the smaller one, so little of the map rests on them. Check "
    "their origins and spacings, or give an initial transform.",
}
REASONS = {
    "asked": "It was asked for.",
    "kept": "It was kept from the plan that was given.",
    "unused": "This method, with this metric, has none.",
    "default": "It is the method's own.",
    "given": "No affine stage ran, so it is as the headers, the landmarks or the initial transform say.",
    "identical": "The scans are identical.",
    "aligned": "The affine stage found it, with a likeness of {:.2f}.",
    "swept": "A sweep of all shifts found a match that the affine stage missed, with a likeness of {:.2f}.",
    "turned": "A large turn matched better than the affine stage's first map, with a likeness of {:.2f}.",
    "given_is_better": "The given start matched better than the affine stage's map, with a likeness of {:.2f}.",
    "marked": "The images led far from the landmarks, so it is the fit of those, with a likeness of {:.2f}.",
    "too_small": "The scans are too small for a discrete search.",
    "search_gained": "A discrete search for large motion raised the likeness to {:.2f}.",
    "search_gained_nothing": "A discrete search for large motion gained too little, with a likeness of {:.2f}.",
    "one_contrast": "The scans seem to have one contrast: {:.0%} of their local correlation is negative.",
    "two_contrasts": "The scans seem to differ in contrast: {:.0%} of their local correlation is negative.",
    "coarse_detail": "Its descriptors keep the fine structures that the coarse levels blur away.",
    "descriptors": "Descriptors of two contrasts differ even where the scans are aligned, so the field is held.",
    "one_sided": "The method, or what steers it, can't move both scans, so only the moving one is interpolated.",
    "rescan": "The scans seem to show one subject with little change (kinship {:.2f}), so both move halfway.",
    "contrasts_alike": "Under descriptors, moving both scans halfway costs no accuracy.",
    "overlap_first": "The scans differ (kinship {:.2f}), and moving only one then gives the better overlap.",
    "refereed": "It is the one at which this metric misleads least, as the descriptors judge it.",
    "likeness": "It follows the scans' likeness of {:.2f}: the less alike they are, the stiffer the field.",
}


def worded(reason: Reason) -> str:
    return (DOUBTS | REASONS)[reason.code].format(reason.figure)
