"""The constant that a scanner writes outside its field of view."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from sitktopo.registration import tuning
from sitktopo.registration.intensities import samples_of


def padding_of(values: NDArray[Any]) -> NDArray[np.bool_] | None:
    """A negative constant, well below all else, that reaches the border.

    Zero is never taken for it, since the outline of a stripped brain is worth aligning.
    """
    least = values.min()
    if least >= 0 or not any((np.take(values, [0, -1], axis) == least).any() for axis in (1, 2)):
        return None
    samples = samples_of(values, None)
    real = samples[samples > least]
    if real.size < 100 or real.size > 0.995 * samples.size:
        return None
    low, high = np.quantile(real, [0.02, 0.995])
    return values == least if low - least > tuning.PADDING_GAP * (high - low) > 0 else None


def filled(values: NDArray[Any], padding: NDArray[np.bool_]) -> NDArray[Any]:
    """With the nearest real value of its slice in each padded voxel, so that no smoothing spreads a false edge."""
    out, outline, nearest = np.empty_like(values), None, None
    kept = np.flatnonzero(~padding.all(axis=(1, 2)))
    for z, target in enumerate(out):
        source = kept[np.abs(kept - z).argmin()]
        if outline is None or not np.array_equal(outline, padding[source]):
            outline = padding[source]
            nearest = tuple(ndimage.distance_transform_edt(outline, return_distances=False, return_indices=True))
        target[...] = values[source][nearest]
    return out
