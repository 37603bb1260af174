from typing import Any

import numpy as np
from numpy.typing import NDArray

from sitktopo.core.field import Bounds
from sitktopo.core.spline import Spline

def survey(
    spline: Spline,
    bounds: Bounds,
    patches: NDArray[np.intp],
    margin: float,
    extremes: tuple[float, float],
    records: NDArray[Any],
    leniency: float = 0.0,
) -> None: ...
def evaluate(
    spline: Spline,
    places: NDArray[np.float64],
    moves: NDArray[np.float64],
    by_column: NDArray[np.float64],
    jacobians: NDArray[np.float64],
) -> None: ...
def add_jacobian_gradient(
    spline: Spline,
    places: NDArray[np.float64],
    by_column: NDArray[np.float64],
    weights: NDArray[np.float64],
    out: NDArray[np.float64],
) -> None: ...
