import numpy as np
from numpy.typing import NDArray

def add_derivative(
    displacement: NDArray[np.float32],
    spacing: NDArray[np.float32],
    targets: NDArray[np.float32],
    vectors: NDArray[np.float32] | None,
    out: NDArray[np.float32],
    first_row: int,
    end_row: int,
) -> float: ...
