import numpy as np
from numpy.typing import NDArray

MAX_RADIUS: int

def convolve(
    source: NDArray[np.float32],
    along_x: NDArray[np.float32],
    along_y: NDArray[np.float32],
    along_z: NDArray[np.float32],
    out: NDArray[np.float32],
    first_z: int,
    end_z: int,
) -> None: ...
def apply_band(
    source: NDArray[np.float32],
    first: NDArray[np.intp],
    weights: NDArray[np.float32],
    out: NDArray[np.float32],
    first_row: int,
    end_row: int,
) -> None: ...
