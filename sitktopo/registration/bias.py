"""The smooth gain by which two scans of one subject differ. Each is given half of it."""

from dataclasses import replace

import numpy as np

from sitktopo.registration import operators, tuning
from sitktopo.registration.level import Problem


def without_bias(halfway: Problem, length: float) -> Problem:
    """Over that physical length, both scans then have the same brightness. Bright voxels count most."""
    coarse = halfway.resampled(length / tuning.VOXELS_A_LENGTH)
    assert halfway.opposite and coarse.opposite
    workers, domain, first, second = halfway.workers, coarse.fixed.domain, coarse.opposite.warp(None), coarse.warp(None)
    taps, gains = operators.gaussian(length / domain.spacing), []
    for a, b in zip(first.channels.clip(0), second.channels.clip(0), strict=True):
        weight = a * b * first.mask * second.mask
        levels = operators.convolve(workers, [weight * a, weight * b], taps, domain.zeros(2))
        # Far from all tissue the gain goes to 1.
        levels += 1e-3 * levels.mean() + 1e-12
        gains.append(np.log(levels[0] / levels[1]) / 2)

    def evened(side: Problem, sign: int) -> Problem:
        scan = side.moving
        matrix = scan.domain.indices_in(domain, np.linalg.inv(side.affine))
        factors = operators.sample(workers, np.exp(sign * np.array(gains)), matrix, np.empty_like(scan.channels))
        return replace(side, moving=replace(scan, channels=np.multiply(factors, scan.channels, out=factors)))

    return replace(evened(halfway, 1), opposite=evened(halfway.opposite, -1))
