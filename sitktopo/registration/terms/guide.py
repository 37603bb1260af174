"""A second metric on the coarse levels. Averaged descriptors keep the vessels that a coarse image loses."""

from dataclasses import dataclass

import numpy as np

from sitktopo.registration import tuning
from sitktopo.registration.domain import Volume
from sitktopo.registration.halfway import level_of
from sitktopo.registration.level import Level, Problem
from sitktopo.registration.terms.base import Force
from sitktopo.registration.terms.images import ImageTerm, added


@dataclass(frozen=True)
class Guide:
    """`whole` is the pair at its own resolution, under the guiding metric."""

    whole: Problem
    caution: float
    kinship: float

    def on(self, level: Level) -> ImageTerm | None:
        """Its weight grows with the detail that it has and the level lacks."""
        detail = min(level.spacing / self.whole.fixed.domain.finest, tuning.GUIDE_DETAIL)
        most = float(np.interp(self.caution, range(4), tuning.GUIDANCE))
        trust = np.interp(self.kinship, tuning.TRUSTED_KINSHIP, (0, min(1, most)))
        weight = float(np.interp(detail, (1, 2, tuning.GUIDE_DETAIL), (0, trust, most)))
        if not weight or level.domain.voxels > tuning.MOST_GUIDED:
            return None
        return _SecondMetric(level_of(self.whole.shrunk(level.spacing, detail)), weight)


class _SecondMetric(ImageTerm):
    """Two metrics have no common unit, so each counts by its mean curvature."""

    _curvature = 0.0

    def add_force(self, displacement: Volume, total: Force, longest_step: float) -> Force:
        own = self.level.force(displacement, longest_step=longest_step)
        if own.mean_curvature <= 0:
            return total
        added(total, own, self.weight * total.mean_curvature / own.mean_curvature)
        return total._replace(mean_curvature=(1 + self.weight) * total.mean_curvature)

    def linearise(self, displacement: Volume, unit: float, out: Volume) -> float:
        self._curvature = self._curvature or self.level.force(displacement).mean_curvature or 1.0
        return super().linearise(displacement, unit / self._curvature, out)
