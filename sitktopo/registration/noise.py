"""The variance of a scan's noise."""

import numpy as np
from scipy import ndimage

from sitktopo.registration.domain import Scan

# Of the windows that aren't constant, this share is taken to show nothing but noise.
QUIET_SHARE = 0.2
MOST_PLANES, WINDOW = 12, 7


def noise_variance(scan: Scan) -> float:
    """From mixed differences within slices, in which smooth anatomy and edges along an axis cancel."""
    finest = np.argsort(scan.domain.spacing[: scan.domain.dimension], kind="stable")[:2]
    planes = np.moveaxis(scan.channels[0], 2 - finest, (2, 1))
    planes = planes[:: -(-len(planes) // MOST_PLANES)]
    squares = (np.diff(np.diff(planes, axis=1), axis=2) / 2) ** 2
    # A stripped or padded background has no noise to show.
    is_lively = ndimage.uniform_filter((squares > 0).astype(np.float32), (1, WINDOW, WINDOW)) > 0.7
    powers = ndimage.uniform_filter(squares, (1, WINDOW, WINDOW))[is_lively]
    return float(np.quantile(powers, QUIET_SHARE)) if len(powers) else 0.0
