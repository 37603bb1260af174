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
