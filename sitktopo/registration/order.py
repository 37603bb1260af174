"""An order of two scans that doesn't depend on which is called fixed, so that what is measured in it doesn't either."""

import math
from dataclasses import replace

import numpy as np

from sitktopo.registration.domain import Scan
from sitktopo.registration.level import Problem


def is_in_order(problem: Problem) -> bool:
    """The scan that covers less comes first, since the other can then be sought around all of it."""
    for first, second in zip(_ranks(problem.fixed), _ranks(problem.moving), strict=True):
        if not math.isclose(first, second, rel_tol=1e-5):
            return first < second
    return True


def exchanged(problem: Problem) -> Problem:
    return replace(
        problem,
        fixed=problem.moving,
        moving=problem.fixed,
        affine=np.linalg.inv(problem.affine).astype(float),
        seed=None,
    )


def _ranks(scan: Scan) -> list[float]:
    """Each decides only where those before it tie."""
    voxels = scan.domain.voxels if scan.mask is None else float(scan.mask.sum(dtype=float))
    sample = scan.channels[0].ravel()[::7].astype(float)
    places = np.linspace(1, 2, len(sample))
    return [voxels * scan.domain.unit**scan.domain.dimension, scan.domain.unit, sample.mean(), np.mean(sample * places)]
