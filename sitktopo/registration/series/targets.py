"""The mean of aligned frames, and how alike frames are."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from sitktopo.registration.domain import Scan, Volume


def mean_of(scans: Iterable[Scan], mask: Volume | None) -> Scan:
    """Each voxel rests on the frames that cover it. Only one frame is held at a time."""
    total = weight = np.zeros((), np.float32)
    for scan in scans:
        assert scan.mask is not None
        # A trace of the nearest values keeps a false edge from where no frame reaches.
        share = scan.mask + np.float32(1e-4)
        total, weight = total + share * scan.channels, weight + share
    return Scan(scan.domain, total / weight, np.minimum(weight, 1) * (np.float32(1) if mask is None else mask))


def correlations(samples: NDArray[np.floating]) -> NDArray[np.float64]:
    """Between rows. One that is constant is like no other."""
    deviations = samples - samples.mean(axis=1, keepdims=True, dtype=float)
    deviations /= np.linalg.norm(deviations, axis=1, keepdims=True) + 1e-12
    return deviations @ deviations.T
