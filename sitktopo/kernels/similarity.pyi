import numpy as np
from numpy.typing import NDArray

def moments(
    fixed: NDArray[np.float32],
    warped: NDArray[np.float32],
    weight: NDArray[np.float32],
    first_row: int,
    end_row: int,
) -> list[float]: ...
def linear_derivative(
    fixed: NDArray[np.float32],
    warped: NDArray[np.float32],
    weight: NDArray[np.float32],
    by_fixed: float,
    by_warped: float,
    offset: float,
    out: NDArray[np.float32],
    first_row: int,
    end_row: int,
) -> None: ...
def products(
    fixed: NDArray[np.float32],
    warped: NDArray[np.float32],
    out: NDArray[np.float32],
    first_row: int,
    end_row: int,
) -> None: ...
def local_correlation(
    fixed_means: NDArray[np.float32],
    means: NDArray[np.float32],
    weight: NDArray[np.float32],
    noise: float,
    curvature: NDArray[np.float32],
    first_row: int,
    end_row: int,
) -> tuple[float, float]: ...
def local_derivative(
    fixed: NDArray[np.float32],
    warped: NDArray[np.float32],
    coefficients: NDArray[np.float32],
    out: NDArray[np.float32],
    first_row: int,
    end_row: int,
) -> None: ...
def joint_histogram(
    fixed: NDArray[np.float32], warped: NDArray[np.float32], weight: NDArray[np.float32], bins: int
) -> NDArray[np.float64]: ...
def histogram_derivative(
    fixed: NDArray[np.float32],
    warped: NDArray[np.float32],
    weight: NDArray[np.float32],
    slopes: NDArray[np.float32],
    out: NDArray[np.float32],
) -> float: ...
def normalised_gradients(
    fixed: NDArray[np.float32],
    warped: NDArray[np.float32],
    weight: NDArray[np.float32],
    per_length: NDArray[np.float32],
    edge: float,
    by_gradient: NDArray[np.float32],
    curvature: NDArray[np.float32],
    first_row: int,
    end_row: int,
) -> tuple[float, float]: ...
def gradient_adjoint(
    by_gradient: NDArray[np.float32], out: NDArray[np.float32], first_row: int, end_row: int
) -> None: ...
