import numpy as np
from numpy.typing import NDArray

def linearise(
    derivative: NDArray[np.float32],
    curvature: NDArray[np.float32],
    curvature_scale: float,
    weight: float,
    model: NDArray[np.float32],
    first_row: int,
    end_row: int,
) -> float: ...
def cofactors(gradient: NDArray[np.float32], jacobian: NDArray[np.float32], first_row: int, end_row: int) -> None: ...
def affine_system(
    model: NDArray[np.float32],
    x: NDArray[np.float32],
    y: NDArray[np.float32],
    z: NDArray[np.float32],
    first_row: int,
    end_row: int,
) -> NDArray[np.float64]: ...
