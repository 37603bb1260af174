import numpy as np
from numpy.typing import NDArray

def ease(
    displacement: NDArray[np.float32],
    spacing: NDArray[np.float32],
    free_volume: float,
    free_stretch: float,
    per_log: float,
    rows: NDArray[np.intp],
    out: NDArray[np.float32],
    greatest: NDArray[np.float32],
) -> None: ...
