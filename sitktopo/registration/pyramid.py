"""Coarser copies of a scan. Fine axes shrink first, and a thin axis keeps enough voxels to register along."""

import numpy as np

from sitktopo.core.workers import Workers
from sitktopo.registration import operators, tuning
from sitktopo.registration.domain import ImageDomain, Scan, Volume


def level_domain(domain: ImageDomain, spacing: float) -> ImageDomain:
    """The domain with voxels of about this size, but none finer than its own."""
    factors = spacing / domain.spacing
    size = np.where(factors < 1.4, domain.size, np.ceil(domain.size / factors - 1e-6)).astype(int)
    return domain.resized(np.maximum(size, np.minimum(domain.size, tuning.THINNEST_AXIS)))


def level_spacings(domain: ImageDomain, most_levels: int) -> list[float]:
    """From coarse to fine, halving each time."""
    spacings = [domain.finest]
    while len(spacings) < most_levels and level_domain(domain, 2 * spacings[0]).size.max() >= tuning.LONGEST_AXIS:
        spacings.insert(0, 2 * spacings[0])
    return spacings


def spacing_within(domain: ImageDomain, most_voxels: int) -> float:
    """The finest spacing whose level has no more voxels than that."""
    spacing = domain.finest
    while level_domain(domain, spacing).voxels > most_voxels:
        spacing *= 1.1
    return spacing


def shrink(workers: Workers, scan: Scan, domain: ImageDomain) -> Scan:
    """Onto other voxels of the same box."""
    if domain.shape == scan.domain.shape:
        return scan
    taps = operators.gaussian(tuning.ANTIALIASING * np.sqrt(np.maximum((scan.domain.size / domain.size) ** 2 - 1, 0)))

    def shrunk(volumes: Volume) -> Volume:
        smooth, out = scan.domain.zeros(1), domain.zeros(len(volumes))
        for volume, target in zip(volumes, out, strict=True):
            operators.convolve(workers, [volume], taps, smooth)
            operators.sample(workers, smooth, domain.indices_in(scan.domain), target[None])
        return out

    return Scan(domain, shrunk(scan.channels), None if scan.mask is None else shrunk(scan.mask[None])[0])
