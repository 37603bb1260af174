"""What a similarity metric is. It compares one channel, on intensities of about 0 to 1.

A metric is a weighted sum over voxels, to be minimised. It gives its exact derivative by each warped intensity,
and an estimate of the second derivative, with which a solver turns the derivative into a step.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from sitktopo import kernels
from sitktopo.core.workers import Workers, over_rows
from sitktopo.registration.domain import ImageDomain, Volume

TINY = 1e-12


class Evaluation(NamedTuple):
    """`curvature` times `curvature_scale` estimates the second derivative. The volumes last until the next call."""

    cost: float
    total_weight: float
    derivative: Volume
    curvature: Volume
    curvature_scale: float = 1.0


class Metric:
    # When to choose it, in a few words for the command's help.
    suits = ""
    # Whether it compares intensities as they are, so that both images must share one scale.
    direct = False
    # How many times more bending resistance a dense field needs, since the metric lets noise pull as edges do.
    noisiness = 1.0
    # Whether it matches what two contrasts share.
    across_contrasts = False
    # Whether it compares what `describe` makes of the images, and not the images themselves.
    described = False

    def __init__(self, workers: Workers, domain: ImageDomain, fixed: Volume) -> None:
        self.workers, self.domain, self.fixed = workers, domain, fixed

    @classmethod
    def above(cls, variance: float) -> "type[Metric]":
        """The same metric, giving less say to regions whose variance is below that, if it would give them as much."""
        return cls

    def refresh(self) -> None:
        """The fixed image has been changed in place."""

    @classmethod
    def describe(cls, workers: Workers, domain: ImageDomain, image: Volume) -> Volume:
        """The channels that stand for an image."""
        raise NotImplementedError

    def evaluate(self, warped: Volume, weight: Volume, scratch: Volume) -> Evaluation:
        """`scratch` holds eight volumes. The results may lie in the first two."""
        raise NotImplementedError

    def _moments(self, warped: Volume, weight: Volume) -> list[float]:
        kernel = partial(kernels.similarity.moments, fixed=self.fixed, warped=warped, weight=weight)
        return np.sum(over_rows(self.workers, warped.shape, kernel), axis=0).tolist()

    def _linear(
        self, warped: Volume, weight: Volume, out: Volume, *, by_fixed: float, by_warped: float, offset: float = 0
    ) -> Volume:
        """A derivative that is linear in the two intensities."""
        kernel = partial(kernels.similarity.linear_derivative, fixed=self.fixed, warped=warped, weight=weight, out=out)
        over_rows(self.workers, warped.shape, partial(kernel, by_fixed=by_fixed, by_warped=by_warped, offset=offset))
        return out
