import numpy as np
from numpy.typing import NDArray

from sitktopo.core.field import Field

def screen(
    field: Field,
    to_steps: NDArray[np.float64],
    shift: NDArray[np.float64],
    z: int,
    low: NDArray[np.float32],
    high: NDArray[np.float32],
) -> None: ...
