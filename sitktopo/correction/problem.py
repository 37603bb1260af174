"""What a corrector is asked, and why it may leave the rim folded."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from numpy.typing import NDArray

from sitktopo.core.field import Bounds, Field
from sitktopo.core.workers import Workers
from sitktopo.jacobian.certificate import Certificate


@dataclass(frozen=True)
class Problem:
    """Move `field`, whose certificate is `before`, to a position within the bounds that is near `original`."""

    field: Field
    original: Field
    bounds: Bounds
    workers: Workers
    before: Certificate
    pinned: NDArray[np.bool_] | None = None
    on_round: Callable[[float], None] = lambda progress: None
    unfolds_rim: bool = True
    # A cell that has to be mended aims at least this far inside its bound, in the rim too.
    margin: float = 0.0


class RimObstacle(StrEnum):
    """Why the rim was left folded. The values are what reports and the blocks' records hold."""

    TURNED = "the field's own affine part folds it, as any turn of 90° does"
    PINNED = "pinned nodes alone fold it"
    UNDEFINED = "it lies next to undefined nodes"
    NO_ROOM_IN_BOUNDS = "the bounds leave no room"
    NO_ROOM_AMONG_PINS = "the pinned nodes leave no room"
    NO_ROOM_IN_BLOCKS = "blocks within this memory leave no room"

    @property
    def is_lack_of_room(self) -> bool:
        """Whether the rim was tried, so that a wider block might unfold it."""
        return self in (RimObstacle.NO_ROOM_IN_BOUNDS, RimObstacle.NO_ROOM_AMONG_PINS)
