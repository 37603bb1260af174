import numpy as np
from numpy.typing import NDArray

def factors_for(shape: tuple[int, ...]) -> NDArray[np.float32]: ...
def add_gradient(
    displacement: NDArray[np.float32],
    spacing: NDArray[np.float32],
    measure: int,
    weight: float,
    factors: NDArray[np.float32],
    out: NDArray[np.float32],
    first_row: int,
    end_row: int,
) -> float: ...
def add_product(
    displacement: NDArray[np.float32],
    spacing: NDArray[np.float32],
    factors: NDArray[np.float32],
    vectors: NDArray[np.float32],
    out: NDArray[np.float32],
    first_row: int,
    end_row: int,
) -> None: ...
