"""The size of voxel that two scans' detail needs. A finer grid would only cost time, and hold the map more loosely."""

import numpy as np

from sitktopo.registration import tuning
from sitktopo.registration.domain import Scan
from sitktopo.registration.level import Problem
from sitktopo.registration.pyramid import level_domain


def needed_spacing(problem: Problem) -> float:
    """That of the fixed scan, unless both scans are large and oversampled."""
    domain = problem.fixed.domain
    if domain.voxels <= 2 * tuning.AFFORDABLE_VOXELS:
        return domain.finest
    scale = abs(np.linalg.det(problem.affine[:3, :3])) ** (1 / domain.dimension)
    spacing = min(_finest_detail(problem.fixed), _finest_detail(problem.moving) / scale)
    while level_domain(domain, spacing).voxels < tuning.AFFORDABLE_VOXELS:
        spacing /= 1.05
    return spacing if level_domain(domain, spacing).voxels < domain.voxels else domain.finest


def _finest_detail(scan: Scan) -> float:
    """Along any axis and in any channel, from every few lines."""
    spacings = [8 * scan.domain.finest]
    for axis in np.flatnonzero(scan.domain.size > 2):
        for channel in scan.channels:
            first = np.diff(np.moveaxis(channel, 2 - axis, -1)[::3, ::3])
            powers = [float(np.square(each).sum(dtype=float)) for each in (first, np.diff(first))]
            if powers[1] > 0:
                spacings.append(
                    scan.domain.spacing[axis] * max(tuning.NATIVE_ROUGHNESS * powers[0] / powers[1], 1) ** 0.5
                )
    return min(spacings)
