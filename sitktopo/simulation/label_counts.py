"""Making a resampled label as large as it truly is. Rounding to voxels loses a change of a fraction of one."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage


def match_count(labels: NDArray[Any], label: int, shares: NDArray[Any], count: int) -> None:
    """Give the label the voxels that hold most of it, in place. One that it loses takes the nearest other label."""
    touched = (shares > 0) | (labels == label)
    if not touched.any() or (labels == label).all():
        return
    box = tuple(
        slice(max(part.start - 1, 0), part.stop + 1) for part in ndimage.find_objects(touched.view(np.uint8))[0]
    )
    own = labels[box]
    own[...] = own[tuple(ndimage.distance_transform_edt(own == label, return_distances=False, return_indices=True))]
    fullest = np.argsort(-shares[box], axis=None, kind="stable")[:count]
    own[np.unravel_index(fullest, own.shape)] = label
