"""A further pair of images under a metric, such as the guide or the labels."""

import numpy as np

from sitktopo.registration.domain import Volume
from sitktopo.registration.level import Level
from sitktopo.registration.linearisation import ImageModel
from sitktopo.registration.terms.base import Force, LevelTerm


class ImageTerm(LevelTerm):
    """Its cost counts `weight` times the unit."""

    def __init__(self, level: Level, weight: float) -> None:
        self.level, self.weight, self.rows = level, weight, len(level.metrics)
        self._model: ImageModel | None = None

    def add_force(self, displacement: Volume, total: Force, longest_step: float) -> Force:
        own = self.level.force(displacement, longest_step=longest_step)
        return added(total, own, self.weight * total.mean_curvature)

    def reweigh(self, displacement: Volume, room: Volume) -> None:
        self._model = self._model or ImageModel(self.level)
        self._model.reweigh(displacement, room)

    def linearise(self, displacement: Volume, unit: float, out: Volume) -> float:
        assert self._model
        return self._model.at(displacement, out, scale=self.weight * unit)[0]


def added(total: Force, other: Force, factor: float) -> Force:
    """In place of both."""
    np.multiply(other.volumes, factor, out=other.volumes)
    np.add(total.volumes, other.volumes, out=total.volumes)
    return total
