import numpy as np
from numpy.typing import NDArray

from sitktopo.core.field import Bounds, Field
from sitktopo.correction.round_trips import RoundTrips

CONSTRAINT_FLOATS: int
SPRING_COLUMN: int

class TileSolver:
    def __init__(
        self,
        field: Field,
        target: Field,
        bounds: Bounds,
        pinned: NDArray[np.bool_] | None,
        slots: NDArray[np.intc],
        affine_steps: list[float],
        bits: int,
        rims: list[list[int]],
        trips: RoundTrips | None = None,
    ) -> None: ...
    def relax(
        self,
        awake: NDArray[np.intp],
        start: list[int],
        end: list[int],
        constraints: NDArray[np.float32],
        schedule: dict[str, float],
    ) -> NDArray[np.intp]: ...
