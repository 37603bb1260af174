import numpy as np
from numpy.typing import NDArray

def costs(
    fixed: NDArray[np.float32],
    moving: NDArray[np.float32],
    counted: NDArray[np.float32],
    unmatched: NDArray[np.float32],
    offsets: NDArray[np.intc],
    out: NDArray[np.float32],
    first_row: int,
    end_row: int,
) -> None: ...
def choose(
    costs: NDArray[np.float32],
    moves: NDArray[np.float32],
    wanted: NDArray[np.float32],
    coupling: float,
    out: NDArray[np.float32],
    first_row: int,
    end_row: int,
) -> None: ...
