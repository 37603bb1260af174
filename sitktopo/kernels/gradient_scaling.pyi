import numpy as np
from numpy.typing import NDArray

def add_changes(
    gradients: NDArray[np.float32],
    bounds: NDArray[np.float32],
    strict: NDArray[np.float32],
    changes: NDArray[np.float32] | None,
    slots: NDArray[np.intc] | None,
    increments: NDArray[np.float32],
    offenders: NDArray[np.float32],
    first_row: int,
    end_row: int,
) -> None: ...
