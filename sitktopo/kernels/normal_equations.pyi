import numpy as np
from numpy.typing import NDArray

def weigh_smoothness(
    vectors: NDArray[np.float32],
    per_area: NDArray[np.float32],
    first: float,
    second: float,
    out: NDArray[np.float32],
    first_row: int,
    end_row: int,
) -> float: ...
def start_gradient(
    weighed: NDArray[np.float32],
    per_area: NDArray[np.float32],
    model: NDArray[np.float32],
    residual_curvature: float,
    floor: float,
    damping: NDArray[np.float32],
    out: NDArray[np.float32],
    first_row: int,
    end_row: int,
) -> None: ...
def start_product(
    weighed: NDArray[np.float32],
    per_area: NDArray[np.float32],
    model: NDArray[np.float32],
    damping: NDArray[np.float32],
    vectors: NDArray[np.float32],
    out: NDArray[np.float32],
    first_row: int,
    end_row: int,
) -> None: ...
def solve_blocks(
    model: NDArray[np.float32],
    diagonal: NDArray[np.float32],
    smoothness: float,
    vectors: NDArray[np.float32],
    out: NDArray[np.float32],
    first_row: int,
    end_row: int,
) -> None: ...
def add_scaled(
    a: NDArray[np.float32],
    factor: float,
    b: NDArray[np.float32],
    out: NDArray[np.float32],
    first_row: int,
    end_row: int,
) -> None: ...
def inner(a: NDArray[np.float32], b: NDArray[np.float32], first_row: int, end_row: int) -> float: ...
