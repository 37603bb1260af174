"""A level's terms as a quadratic model of the displacement, for solvers that add their steps to it."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from sitktopo import kernels
from sitktopo.core.workers import over_rows
from sitktopo.registration import operators
from sitktopo.registration.domain import Volume
from sitktopo.registration.level import Level
from sitktopo.registration.terms.base import LevelTerm


class Model(NamedTuple):
    """A further move v, in millimetres, changes `cost` by the sum of r (s . v) + (s . v)^2 / 2.

    `volumes` holds for each row the three slopes s and the residual r. The images' channels come first, and
    `curvature` is their mean of |s|^2.
    """

    cost: float
    curvature: float
    volumes: Volume


class Linearisation:
    """The images and these further terms. Weights change only in `reweigh`, so between its calls costs compare."""

    def __init__(self, level: Level, terms: Sequence[LevelTerm]) -> None:
        self.images, self._terms, self._domain = ImageModel(level), terms, level.domain
        ends = np.cumsum([len(level.metrics), *(term.rows for term in terms)])
        self._volumes = level.domain.zeros(4 * ends[-1]).reshape(-1, 4, *level.domain.shape)
        self._own, *self._rooms = np.split(self._volumes, ends[:-1])
        self._unit = 0.0

    @property
    def total_weight(self) -> float:
        return self.images.total_weight

    def reweigh(self, displacement: Volume) -> None:
        """It overwrites the last model."""
        self.images.reweigh(displacement, self._own)
        for term, room in zip(self._terms, self._rooms, strict=True):
            term.reweigh(displacement, room)

    def at(
        self, displacement: Volume, emphasis: Volume | None = None, squares: Volume | None = None, blur: float = 0.0
    ) -> Model:
        """The further arguments are for the images alone."""
        cost, curvature = self.images.at(displacement, self._own, emphasis, squares, blur)
        self._unit = self._unit or curvature * self._domain.unit**2 or 1.0
        for term, room in zip(self._terms, self._rooms, strict=True):
            cost += term.linearise(displacement, self._unit, room)
        return Model(cost, curvature, self._volumes)


class ImageModel:
    """The rows of one pair of images under its metric."""

    def __init__(self, level: Level) -> None:
        self._level, self._problem = level, level.problem
        self._matrix = level.domain.indices_in(self._problem.moving.domain, self._problem.affine)
        self.weight, self.total_weight = level.domain.zeros(1)[0], 1.0

    def reweigh(self, displacement: Volume, room: Volume) -> None:
        room = room.reshape(-1, *self.weight.shape)[: len(room) + 1]
        self.weight[...] = self._problem.overlap(self._problem.warp(displacement, room))
        self.total_weight = max(float(self.weight.sum(dtype=float)), 1.0)

    def at(
        self,
        displacement: Volume,
        out: Volume,
        emphasis: Volume | None = None,
        squares: Volume | None = None,
        blur: float = 0.0,
        scale: float = 1.0,
    ) -> tuple[float, float]:
        """The cost and the mean curvature. `emphasis` and `scale` multiply the weights.

        `squares` gets each voxel's weighted squared difference. With `blur`, in voxels, the slopes are those of the
        blurred moving image.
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
            out=out,
        )
        over_rows(workers, shape, sampling)
        for channel in range(len(sharp) if blur else 0):
            operators.sample(workers, sharp[channel, None], self._matrix, out[channel, 3:], displacement)
        weight = self.weight if emphasis is None else self.weight * emphasis
        channels = list(zip(level.metrics, self._problem.weights, out, strict=True))
        if squares is not None:
            squares[...] = self.weight * sum(share * (own[3] - metric.fixed) ** 2 for metric, share, own in channels)
        cost = curvature = 0.0
        for metric, share, volumes in channels:
            result = metric.evaluate(volumes[3], weight, level.scratch)
            kernel = partial(
                kernels.linearisation.linearise,
                derivative=result.derivative,
                curvature=result.curvature,
                curvature_scale=result.curvature_scale,
                weight=scale * share,
                model=volumes,
            )
            curvature += sum(over_rows(workers, shape, kernel))
            cost += scale * share * result.cost
        return cost, curvature / self.total_weight
