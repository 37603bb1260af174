"""Keeping a proof in an array that is coarser than the field, such as one of positions or of half precision."""

from collections.abc import Callable

import numpy as np

from sitktopo.errors import CorrectionError
from sitktopo.jacobian.certificate import Certificate

# Each try mends only what rounding broke, so margins that grow slowly cost the least change.
MARGINS = (0.003, 0.01, *np.geomspace(0.02, 0.5, 26).tolist())
# The last tries give up the rim, which is no part of the verdict.
TRIES_FOR_RIM = len(MARGINS) - 4


def survive_rounding(
    round_and_judge: Callable[[], Certificate], mend: Callable[[Certificate, float, bool], object], unfolds_rim: bool
) -> Certificate:
    """Round the field, and wherever that undoes the proof, move it further inside the bounds and round again.

    `mend` takes the rounded field's certificate, the margin to aim at, and whether the rim counts.
    """
    for attempt, margin in enumerate((*MARGINS, None)):
        certificate, heeds_rim = round_and_judge(), unfolds_rim and attempt < TRIES_FOR_RIM
        if not len(certificate.failing_with_rim if heeds_rim else certificate.failing):
            return certificate
        if margin:
            mend(certificate, margin, heeds_rim)
    raise CorrectionError("The array's precision is too low to keep the proof. Use a wider type, such as float64.")
