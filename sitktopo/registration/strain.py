"""Resistance to extreme strain. It goes by |log J| and |log stretch|, so halving and doubling meet the same."""

import math
from functools import partial

import numpy as np
from scipy import ndimage

from sitktopo import kernels
from sitktopo.core.workers import Workers, pieces
from sitktopo.registration import tuning
from sitktopo.registration.domain import ImageDomain, Volume

# A row in which a node is drawn by more than this share gets another pass.
BEHIND = 0.4


def ease(
    workers: Workers,
    domain: ImageDomain,
    displacement: Volume,
    share: float,
    strength: float,
    passes: int,
    spare: Volume,
) -> None:
    """In place, of a displacement that is this share of the map. Where one pass doesn't keep up, more follow.

    A strength below 1 leaves more strain free, and 0 leaves all.
    """
    if not strength:
        return
    (depth, height, width), slack = domain.shape, share / strength
    limits = slack * math.log(tuning.FREE_VOLUME), slack * math.log(tuning.FREE_STRETCH), 1 / share
    kernel = partial(kernels.strain.ease, displacement, domain.relative_spacing, *limits)
    rows = np.arange(depth * height)
    for _ in range(passes):
        greatest = np.empty(len(rows), np.float32)
        parts = [(rows[part], spare, greatest[part]) for part in pieces(len(rows), width)]
        workers.map(lambda own: kernel(*own), parts)
        eased = rows[greatest > 0]
        displacement.reshape(3, -1, width)[:, eased] = spare.reshape(3, -1, width)[:, eased]
        if not (greatest > BEHIND).any():
            return
        behind = np.zeros((depth, height), bool)
        behind.flat[rows[greatest > BEHIND]] = True
        rows = np.flatnonzero(ndimage.binary_dilation(behind))
