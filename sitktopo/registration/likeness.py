"""What two scans show under a map, with no truth at hand."""

import numpy as np

from sitktopo.registration import operators
from sitktopo.registration.domain import Scan, Volume
from sitktopo.registration.level import Problem
from sitktopo.registration.metrics.base import TINY
from sitktopo.registration.metrics.lncc import LocalCorrelation
from sitktopo.registration.metrics.mind import SelfSimilarity
from sitktopo.registration.pyramid import spacing_within


def reduced(problem: Problem, most_voxels: dict[int, int]) -> Problem:
    """With the intensities as its channels, whatever its metric."""
    domain = problem.fixed.domain
    return problem.measured_by(LocalCorrelation).shrunk(spacing_within(domain, most_voxels[domain.dimension]))


def overlap(problem: Problem) -> float:
    """The share of the smaller scan that the other covers."""
    covered = _extent(Scan(problem.fixed.domain, problem.fixed.channels, problem.overlap(problem.warp(None))))
    moving = _extent(problem.moving) / abs(np.linalg.det(problem.affine))
    smaller = min(_extent(problem.fixed), moving)
    return min(covered / smaller, 1.0) if smaller else 0.0


def _extent(scan: Scan) -> float:
    voxels = scan.domain.voxels if scan.mask is None else scan.mask.sum()
    return float(voxels * scan.domain.unit**scan.domain.dimension)


def correlation(problem: Problem, displacement: Volume) -> float:
    """The correlation of the self-similarity descriptors: 0 by chance, and 1 for one structure in any contrast."""
    described = problem.measured_by(SelfSimilarity).described()
    warped = described.warp(displacement)
    share = described.overlap(warped)
    share /= max(float(share.sum()), TINY)
    f, m = described.fixed.channels, warped.channels
    for each in (f, m):
        # Without each voxel's own mean, a flat background that both scans have doesn't count as a match.
        each -= each.mean(axis=0)
        each -= np.einsum("czyx,zyx->c", each, share)[:, None, None, None]
    both, *own = (float(np.einsum("czyx,czyx,zyx->", a, b, share)) for a, b in ((f, m), (f, f), (m, m)))
    return both / float(np.sqrt(own[0] * own[1]) + TINY)


def opposed(problem: Problem, displacement: Volume) -> float:
    """The share of the squared local correlation that is negative: 0 for one contrast, and 1/2 by chance."""
    domain, warped = problem.fixed.domain, problem.warp(displacement)
    weight, negative, total = problem.overlap(warped), 0.0, TINY
    window = operators.box(np.maximum(np.rint(1 / domain.relative_spacing), 1).astype(int))
    for share, f, m in zip(problem.weights, problem.fixed.channels, warped.channels, strict=True):
        means = operators.convolve(problem.workers, [f, m, f * f, m * m, f * m], window, domain.zeros(5))
        covariance = means[4] - means[0] * means[1]
        variances = np.maximum(means[2:4] - means[:2] ** 2, 0) + LocalCorrelation.NOISE
        strength = share * weight * covariance**2 / variances[0] / variances[1]
        negative, total = negative + float(strength[covariance < 0].sum()), total + float(strength.sum())
    return negative / total
