"""MIND-SSC: Heinrich, Jenkinson, Papiez, Brady and Schnabel, Towards Realtime Multimodal Fusion for Image-Guided
Interventions Using Self-similarities."""

import itertools
from functools import partial

import numpy as np

from sitktopo import kernels
from sitktopo.core.workers import Workers, over_rows
from sitktopo.registration import operators, tuning
from sitktopo.registration.domain import ImageDomain, Volume
from sitktopo.registration.metrics.ssd import SquaredDifferences


class SelfSimilarity(SquaredDifferences):
    """Squared differences of descriptors that say how alike the patches around each voxel are to one another."""

    suits = "different contrasts"
    direct = False
    across_contrasts = described = True
    noisiness = tuning.CROSS_NOISINESS
    REACH, PATCH = tuning.PATCH_REACH, tuning.PATCH_WIDTH
    NOISE = tuning.NOISE_VARIANCE

    @classmethod
    def describe(cls, workers: Workers, domain: ImageDomain, image: Volume) -> Volume:
        count, spacing = domain.dimension, domain.relative_spacing
        reach = np.diag(np.maximum(np.rint(cls.REACH / spacing), 1).astype(np.intc))[:count]
        # A plane has only two diagonals, so there the opposite patches are compared too.
        ends = [(a, b) for a, b in itertools.combinations([*reach, *-reach], 2) if count == 2 or (a + b).any()]
        ends = [(a, b) if tuple(a) < tuple(b) else (b, a) for a, b in ends]
        # Parallel pairs read one volume of distances, at different places.
        steps, step_of = np.unique([b - a for a, b in ends], axis=0, return_inverse=True)
        pairs = np.column_stack([[a for a, _ in ends], step_of.ravel()]).astype(np.intc)
        out = domain.zeros(len(pairs))
        squares = out[: len(steps)]
        differ = partial(kernels.self_similarity.squared_differences, image=image, steps=steps)
        over_rows(workers, image.shape, partial(differ, out=squares))
        patch = operators.gaussian(cls.PATCH / spacing)
        distances = operators.convolve(workers, squares, patch, np.empty_like(squares))
        describe = partial(kernels.self_similarity.describe, distances=distances, pairs=pairs, noise=cls.NOISE)
        over_rows(workers, image.shape, partial(describe, out=out))
        return out
