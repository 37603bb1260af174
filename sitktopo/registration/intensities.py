"""Bringing intensities to a common scale, so that no result depends on the scanner's units."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sitktopo.registration import tuning
from sitktopo.registration.domain import Volume
from sitktopo.registration.level import Problem

SAMPLES = 300_000
# Quantiles of what is brighter than the mean. The bright one hardly depends on the sizes of structures.
BRIGHT = np.array([0.9])
WHOLE_HISTOGRAM = np.append(np.linspace(0, 1, 9)[1:-1], 0.999)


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
    bright, high = np.quantile(above, [0.97, 0.999])
    fence = low + tuning.OUTLIER_FENCE * (bright - low)
    # A small object on noise also stands far above the rest, but there the rest has no structure.
    if high > fence and _has_structure(values, low, bright):
        high = np.quantile(above[above <= fence], 0.999)
    return float(low), float(high)


def _has_structure(values: NDArray[Any], low: float, high: float) -> bool:
    """Whether neighbouring voxels are alike, within that range."""
    planes = np.clip(values[:: max(values.size // SAMPLES, 1)].astype(float), low, high)
    return bool(np.mean(np.diff(planes) ** 2) < planes.var())


def to_unit(values: NDArray[Any], low: float, high: float) -> Volume:
    out = np.empty(values.shape, np.float32)
    for plane, target in zip(values, out, strict=True):
        target[...] = np.clip((plane.astype(float) - low) / (high - low), -tuning.HEADROOM, 1 + tuning.HEADROOM)
    return out


def match_intensities(problem: Problem, quantiles: NDArray[np.float64]) -> Problem:
    """Map the moving scan's quantiles onto the fixed scan's, where the two overlap."""
    warped = problem.warp(None)
    overlap = (problem.overlap(warped) > 0.5).astype(np.float32)
    if not overlap.any():
        return problem
    matched = np.empty_like(problem.moving.channels)
    for channel, out in enumerate(matched):
        wanted, given = (_landmarks(scan.channels[channel], overlap, quantiles) for scan in (problem.fixed, warped))
        # Where either image has a plateau, its quantiles say nothing about the other's.
        distinct = np.append(True, (np.diff(given) > 1e-3) & (np.diff(wanted) > 1e-3))
        given, wanted = given[distinct], wanted[distinct]
        slope = wanted[-1] / given[-1] if len(given) > 1 else 1.0
        for plane, result in zip(problem.moving.channels[channel], out, strict=True):
            np.multiply(plane, np.float32(slope), out=result)
            if len(given) > 2:
                result += np.interp(plane, given, wanted - slope * given)
    return replace(problem, moving=replace(problem.moving, channels=matched))


def _landmarks(values: Volume, mask: Volume, quantiles: NDArray[np.float64]) -> NDArray[np.float64]:
    samples = samples_of(values, mask)
    return np.append(0, np.quantile(samples[samples >= min(samples.mean(), samples.max())], quantiles))
