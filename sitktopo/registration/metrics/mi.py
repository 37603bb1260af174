"""Mutual information."""

import numpy as np

from sitktopo import kernels
from sitktopo.core.workers import pieces
from sitktopo.registration import tuning
from sitktopo.registration.domain import Volume
from sitktopo.registration.metrics.base import TINY, Evaluation, Metric


class MutualInformation(Metric):
    """Minus Mattes' mutual information. Intensities beyond 0 and 1 fall into the end bins."""

    suits = "different contrasts"
    noisiness = tuning.CROSS_NOISINESS
    across_contrasts = True

    def evaluate(self, warped: Volume, weight: Volume, scratch: Volume) -> Evaluation:
        f, m, w, derivative = (volume.reshape(-1) for volume in (self.fixed, warped, weight, scratch[0]))
        parts, bins = pieces(f.size, 1), tuning.HISTOGRAM_BINS
        counts = np.sum(
            self.workers.map(lambda p: kernels.similarity.joint_histogram(f[p], m[p], w[p], bins), parts),
            axis=0,
        )
        total = counts.sum()
        joint = counts / max(total, TINY) + TINY
        gain = np.log(joint / joint.sum(axis=0) / joint.sum(axis=1, keepdims=True))
        # The slope of the cubic B-spline through `gain`, as a quadratic in each bin.
        a, b, c, d = (np.roll(gain, -shift, axis=1) for shift in range(4))
        slopes = np.stack([(c - a) / 2, a - 2 * b + c, (d - a + 3 * (b - c)) / 2], axis=-1) * -(bins - 3)
        table = slopes.astype(np.float32)
        squares = self.workers.map(
            lambda p: kernels.similarity.histogram_derivative(f[p], m[p], w[p], table, derivative[p]), parts
        )
        # The Fisher information: the mean squared slope estimates the mean curvature.
        return Evaluation(
            -float((counts * gain).sum()),
            total,
            scratch[0],
            weight,
            tuning.HISTOGRAM_DAMPING * sum(squares) / max(total, TINY) + TINY,
        )
