"""Bringing intensities to a common scale, so that no result depends on the scanner's units."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sitktopo.registration.frame import Scan, Volume

SAMPLES = 300_000
MATCH_POINTS = np.linspace(0, 1, 9)[1:-1]


def samples_of(values: NDArray[Any], mask: Volume | None) -> NDArray[np.float64]:
    chosen = values.ravel() if mask is None else values[mask > 0]
    # A stride that shares no factor with the axes doesn't keep to some columns.
    stride = max(chosen.size // SAMPLES, 1)
    while np.gcd(stride, values.size) > 1:
        stride += 1
    return chosen[::stride].astype(float)


def robust_range(values: NDArray[Any], mask: Volume | None) -> tuple[float, float]:
    """Without the rarest extremes, such as metal, unless they are all that there is."""
    samples = samples_of(values, mask)
    low = np.quantile(samples, 0.001)
    above = samples[samples > low]
    if above.size < 100:
        return float(values.min()), float(values.max())
    return float(low), float(np.quantile(above, 0.999))


def to_unit(values: NDArray[Any], low: float, high: float) -> Volume:
    out = np.empty(values.shape, np.float32)
    for plane, target in zip(values, out, strict=True):
        target[...] = (plane.astype(float) - low) / (high - low)
    return out


def match_histograms(fixed: Scan, moving: Scan) -> Scan:
    """Map the moving scan's quantiles onto the fixed scan's, counting only what is brighter than the mean."""
    matched = np.empty_like(moving.channels)
    for target, source, out in zip(fixed.channels, moving.channels, matched, strict=True):
        wanted, given = _landmarks(target, fixed.mask), _landmarks(source, moving.mask)
        # Where either image has a plateau, its quantiles say nothing about the other's.
        distinct = np.concatenate([[True], (np.diff(given) > 1e-3) & (np.diff(wanted) > 1e-3)])
        given, wanted = given[distinct], wanted[distinct]
        if len(given) < 2:
            given = wanted = np.array([0.0, 1.0])
        given, wanted = (np.concatenate([[v[0] - 100], v, [v[-1] + 100]]) for v in (given, wanted))
        for plane, result in zip(source, out, strict=True):
            result[...] = np.interp(plane, given, wanted)
    return replace(moving, channels=matched)


def _landmarks(values: Volume, mask: Volume | None) -> NDArray[np.float64]:
    samples = samples_of(values, mask)
    foreground = samples[samples >= min(samples.mean(), samples.max())]
    return np.concatenate([[0], np.quantile(foreground, [*MATCH_POINTS, 0.999])])
