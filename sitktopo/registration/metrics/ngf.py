"""Normalised gradient fields."""

from functools import partial

import numpy as np

from sitktopo import kernels
from sitktopo.core.workers import over_rows
from sitktopo.registration import tuning
from sitktopo.registration.domain import Volume
from sitktopo.registration.metrics.base import Evaluation, Metric


class NormalisedGradients(Metric):
    """|a - b|^2 + (|a| + |b| - |a + b|)^2 for the two normalised gradients: (23) of the Beltrami paper."""

    suits = "contrasts whose edges rise the same way"
    noisiness = tuning.LOCAL_NOISINESS

    def evaluate(self, warped: Volume, weight: Volume, scratch: Volume) -> Evaluation:
        derivative, curvature, by_gradient = scratch[0], scratch[1], scratch[2:5]
        compare = partial(
            kernels.similarity.normalised_gradients,
            fixed=self.fixed,
            warped=warped,
            weight=weight,
            per_length=np.reciprocal(self.domain.relative_spacing),
            edge=tuning.LEAST_EDGE,
            by_gradient=by_gradient,
            curvature=curvature,
        )
        sums = over_rows(self.workers, warped.shape, compare)
        adjoint = partial(kernels.similarity.gradient_adjoint, by_gradient=by_gradient, out=derivative)
        over_rows(self.workers, warped.shape, adjoint)
        cost, total = np.sum(sums, axis=0).tolist()
        return Evaluation(cost, total, derivative, curvature)
