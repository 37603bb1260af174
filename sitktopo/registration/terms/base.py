"""What a term is. Its weight is relative to `unit`, the curvature of the images' own metric for a squared voxel."""

from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from sitktopo.registration.domain import ImageDomain, Volume

if TYPE_CHECKING:
    from sitktopo.registration.level import Level


class Force(NamedTuple):
    """`volumes` holds the force along x, y and z, and the curvature. `value` is the metric's mean."""

    value: float
    total_weight: float
    mean_curvature: float
    volumes: Volume


class LevelTerm:
    """A term on one level. Solvers that compose their steps take its force, and those that add them its model."""

    # How many slopes and residuals its model has at each voxel.
    rows = 0
    # Whether it wants `reweigh` after every step.
    reweighs_often = False

    def add_force(self, displacement: Volume, total: Force, longest_step: float) -> Force:
        """`total` is that of the terms before it, and is added to in place."""
        return total

    def reweigh(self, displacement: Volume, room: Volume) -> None:
        """Settle which voxels count, until the next call. `room` is that of its model, and may be overwritten."""

    def linearise(self, displacement: Volume, unit: float, out: Volume) -> float:
        """Fill its rows of a `Model`, and return its cost."""
        raise NotImplementedError

    def hold(self, displacement: Volume) -> None:
        """Put a displacement back, in place, onto what the term demands outright."""


class Term(Protocol):
    def on(self, level: "Level") -> LevelTerm | None:
        """None if it has no say there."""


class Springs(LevelTerm):
    """A term that draws nodes toward places. Moves are in millimetres along the domain's axes."""

    rows = 3
    domain: ImageDomain

    def add_gradient(self, moves: Volume, curvature: float, out: Volume) -> float:
        """Returns the cost. `curvature` is the images', for a squared millimetre.

        The fourth volume of `out` gathers a diagonal that is no less than the Hessian.
        """
        raise NotImplementedError

    def add_product(self, vectors: Volume, curvature: float, out: Volume) -> None:
        """With the Hessian."""
        raise NotImplementedError

    def linearise(self, displacement: Volume, unit: float, out: Volume) -> float:
        pull, spacing = self.domain.zeros(4), self.domain.spacing.astype(np.float32)[:, None, None, None]
        cost = self.add_gradient(displacement * spacing, unit / self.domain.unit**2, pull)
        nodes = np.nonzero(pull[3])
        out[...], root = 0, np.sqrt(pull[3][nodes])
        for axis in range(3):
            out[axis, axis][nodes], out[axis, 3][nodes] = root, pull[axis][nodes] / root
        return cost
