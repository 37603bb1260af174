"""The last term of the Beltrami paper's (22): a penalty on each tetrahedron's conformal distortion."""

from functools import partial

import numpy as np

from sitktopo import kernels
from sitktopo.core.workers import Workers, over_cells
from sitktopo.registration.domain import ImageDomain, Volume

# The paper's (17), (11), (9) and (10).
MEASURES = ("beltrami", "zc", "zco1", "zco2")


class Distortion:
    """`weight` times the sum over cells of their tetrahedra's mean penalty."""

    def __init__(self, workers: Workers, domain: ImageDomain, measure: str, weight: float) -> None:
        self._workers = workers
        spacing, factors = domain.spacing.astype(np.float32), kernels.distortion.factors_for(domain.shape)
        self._gradient = partial(
            kernels.distortion.add_gradient,
            spacing=spacing,
            measure=MEASURES.index(measure),
            weight=weight,
            factors=factors,
        )
        self._product = partial(kernels.distortion.add_product, spacing=spacing, factors=factors)

    def add_gradient(self, displacement: Volume, out: Volume) -> float:
        """Returns the penalty of a displacement in millimetres. The fourth volume gathers the Hessian's diagonal."""
        return sum(over_cells(self._workers, out.shape, partial(self._gradient, displacement=displacement, out=out)))

    def add_product(self, displacement: Volume, vectors: Volume, out: Volume) -> None:
        """With the Hessian at the displacement where the gradient was last taken, which is here in voxels."""
        kernel = partial(self._product, displacement=displacement, vectors=vectors, out=out)
        over_cells(self._workers, out.shape, kernel)
