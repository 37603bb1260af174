"""Resistance to extreme strain. It goes by |log J| and |log stretch|, so halving and doubling meet the same."""

import math
from functools import partial

import numpy as np
from scipy import ndimage

from sitktopo import kernels
from sitktopo.core.workers import Workers, pieces
from sitktopo.registration import tuning
from sitktopo.registration.domain import ImageDomain, Volume


def ease(workers: Workers, domain: ImageDomain, displacement: Volume, share: float, passes: int, spare: Volume) -> None:
    """In place, of a displacement that is this share of the map. Where one pass doesn't keep up, more follow."""
    depth, height, width = domain.shape
    limits = share * math.log(tuning.FREE_VOLUME), share * math.log(tuning.FREE_STRETCH), 1 / share
    kernel = partial(kernels.strain.ease, displacement, domain.relative_spacing, *limits)
    rows = np.arange(depth * height)
    for _ in range(passes):
        greatest = np.empty(len(rows), np.float32)
        workers.map(lambda part, r=rows, g=greatest: kernel(r[part], spare, g[part]), pieces(len(rows), width))
        eased = rows[greatest > 0]
        displacement.reshape(3, -1, width)[:, eased] = spare.reshape(3, -1, width)[:, eased]
        if not (greatest == 1).any():
            return
        behind = np.zeros((depth, height), bool)
        behind.flat[rows[greatest == 1]] = True
        rows = np.flatnonzero(ndimage.binary_dilation(behind))
