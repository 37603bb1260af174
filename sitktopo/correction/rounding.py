"""Keeping a proof in an array that is coarser than the field, such as one of positions or of half precision."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from sitktopo.core.field import Bounds, Field
from sitktopo.errors import CorrectionError
from sitktopo.jacobian.certificate import Certificate

MARGINS = (0.003, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5)
# In nodes: how far around a cell that rounding broke the bounds are narrowed.
REACH = 3
# No margin applies to the rim, so more tries than these would gain it little.
TRIES_FOR_RIM = 2


def survive_rounding(
    field: Field,
    bounds: Bounds,
    round_and_judge: Callable[[], Certificate],
    correct_to: Callable[[Bounds], object],
    unfolds_rim: bool,
) -> Certificate:
    """Round the field, and wherever that undoes the proof, move it further inside the bounds first."""
    broken = np.zeros(field.shape, bool)
    for attempt, margin in enumerate((*MARGINS, None)):
        certificate = round_and_judge()
        failing = certificate.failing_with_rim if unfolds_rim and attempt < TRIES_FOR_RIM else certificate.failing
        if not len(failing):
            return certificate
        if margin:
            broken.ravel()[failing] = True
            near, inner = ndimage.maximum_filter(broken, 2 * REACH + 1), bounds.inset(margin)
            correct_to(Bounds(np.where(near, inner.lower, bounds.lower), np.where(near, inner.upper, bounds.upper)))
    raise CorrectionError("The array's precision is too low to keep the proof. Use a wider type, such as float64.")
