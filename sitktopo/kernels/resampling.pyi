import numpy as np
from numpy.typing import NDArray

def sample(
    source: NDArray[np.float32],
    matrix: NDArray[np.float32],
    displacement: NDArray[np.float32] | None,
    compose: bool,
    out: NDArray[np.float32],
    inside: NDArray[np.float32] | None,
    first_row: int,
    end_row: int,
) -> None: ...
def sample_with_gradient(
    source: NDArray[np.float32],
    matrix: NDArray[np.float32],
    displacement: NDArray[np.float32],
    scales: NDArray[np.float32],
    out: NDArray[np.float32],
    first_row: int,
    end_row: int,
) -> None: ...
