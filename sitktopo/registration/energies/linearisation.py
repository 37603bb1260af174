"""A level's metric as a quadratic model of the displacement, for solvers that add their steps to it."""

from functools import partial
from typing import NamedTuple

import numpy as np

from sitktopo import kernels
from sitktopo.core.workers import over_rows
from sitktopo.registration import operators
from sitktopo.registration.domain import Volume
from sitktopo.registration.level import Level


class Model(NamedTuple):
    """A further move v, in millimetres, changes `cost` by the sum of r (s . v) + (s . v)^2 / 2.

    `volumes` holds for each channel the three slopes s and the residual r. `stiffness` is the mean of |s|^2.
    """

    cost: float
    stiffness: float
    volumes: Volume


class Linearisation:
    """The voxels' weights change only in `reweigh`, so that between its calls costs can be compared."""

    def __init__(self, level: Level) -> None:
        self._level, self._problem = level, level.problem
        self._volumes = level.domain.zeros(4 * len(level.metrics)).reshape(-1, 4, *level.domain.shape)
        self._matrix = level.domain.indices_in(self._problem.moving.domain, self._problem.affine)
        self.weight, self.total_weight = level.domain.zeros(1)[0], 1.0

    def reweigh(self, displacement: Volume) -> None:
        """It overwrites the last model."""
        room = self._volumes.reshape(-1, *self.weight.shape)[: len(self._volumes) + 1]
        self.weight[...] = self._problem.overlap(self._problem.warp(displacement, room))
        self.total_weight = max(float(self.weight.sum(dtype=float)), 1.0)

    def at(
        self, displacement: Volume, emphasis: Volume | None = None, squares: Volume | None = None, blur: float = 0.0
    ) -> Model:
        """`emphasis` multiplies the weights. `squares` gets each voxel's weighted squared difference.

        With `blur`, in voxels, the slopes are those of the blurred moving image.
        """
        level, workers, shape = self._level, self._level.workers, displacement.shape
        per_millimetre = (1 / level.domain.spacing).astype(np.float32)
        sharp = guide = self._problem.moving.channels
        if blur:
            guide = operators.convolve(workers, sharp, operators.gaussian(blur), np.empty_like(sharp))
        sampling = partial(
            kernels.resampling.sample_with_gradient,
            source=guide,
            matrix=np.ascontiguousarray(self._matrix, np.float32),
            displacement=displacement,
            scales=per_millimetre,
            out=self._volumes,
        )
        over_rows(workers, shape, sampling)
        for channel in range(len(sharp) if blur else 0):
            operators.sample(workers, sharp[channel, None], self._matrix, self._volumes[channel, 3:], displacement)
        weight = self.weight if emphasis is None else self.weight * emphasis
        channels = list(zip(level.metrics, self._problem.weights, self._volumes, strict=True))
        if squares is not None:
            squares[...] = self.weight * sum(share * (own[3] - metric.fixed) ** 2 for metric, share, own in channels)
        cost = stiffness = 0.0
        for metric, share, volumes in channels:
            result = metric.evaluate(volumes[3], weight, level.scratch)
            kernel = partial(
                kernels.linearisation.linearise,
                derivative=result.derivative,
                curvature=result.curvature,
                curvature_scale=result.curvature_scale,
                weight=share,
                model=volumes,
            )
            stiffness += sum(over_rows(workers, shape, kernel))
            cost += share * result.cost
        return Model(cost, stiffness / self.total_weight, self._volumes)
