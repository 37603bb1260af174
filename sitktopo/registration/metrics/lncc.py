"""Local normalised cross-correlation."""

from functools import partial

import numpy as np

from sitktopo import kernels
from sitktopo.core.workers import Workers, over_rows
from sitktopo.registration import operators, tuning
from sitktopo.registration.domain import ImageDomain, Volume
from sitktopo.registration.metrics.base import Evaluation, Metric


class LocalCorrelation(Metric):
    """1 minus the correlation coefficient in a window around each voxel."""

    suits = "one contrast, even with a bias field"
    noisiness = tuning.LOCAL_NOISINESS
    RADIUS = tuning.WINDOW_RADIUS
    NOISE = tuning.NOISE_VARIANCE

    def __init__(self, workers: Workers, domain: ImageDomain, fixed: Volume) -> None:
        super().__init__(workers, domain, fixed)
        self._window = operators.box(np.maximum(np.rint(self.RADIUS / domain.relative_spacing), 1).astype(int))
        self._fixed_means = domain.zeros(2)
        self.refresh()

    @classmethod
    def above(cls, variance: float) -> type[Metric]:
        return type(cls.__name__, (cls,), {"NOISE": max(variance, cls.NOISE)})

    def refresh(self) -> None:
        operators.convolve(self.workers, [self.fixed, self.fixed * self.fixed], self._window, self._fixed_means)

    def evaluate(self, warped: Volume, weight: Volume, scratch: Volume) -> Evaluation:
        workers, shape, similarity = self.workers, warped.shape, kernels.similarity
        derivative, curvature, means, spare = scratch[0], scratch[1], scratch[2:5], scratch[5:8]
        over_rows(workers, shape, partial(similarity.products, fixed=self.fixed, warped=warped, out=spare))
        operators.convolve(workers, [warped, spare[0], spare[1]], self._window, means)
        correlate = partial(similarity.local_correlation, fixed_means=self._fixed_means, means=means, weight=weight)
        sums = over_rows(workers, shape, partial(correlate, noise=self.NOISE, curvature=curvature))
        operators.convolve(workers, means, self._window, spare)
        derive = partial(similarity.local_derivative, fixed=self.fixed, warped=warped, coefficients=spare)
        over_rows(workers, shape, partial(derive, out=derivative))
        cost, total = np.sum(sums, axis=0).tolist()
        return Evaluation(cost, total, derivative, curvature)
