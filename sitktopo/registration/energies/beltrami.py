"""The Beltrami paper's energy (22) on one level, with its gradient (32) and Gauss-Newton Hessian (33)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from sitktopo import kernels
from sitktopo.core.poisson import divide_by_spectrum, laplacian_spectrum
from sitktopo.core.workers import over_rows
from sitktopo.registration import tuning
from sitktopo.registration.domain import ImageDomain, Volume
from sitktopo.registration.energies.distortion import Distortion
from sitktopo.registration.level import Level
from sitktopo.registration.linearisation import Linearisation
from sitktopo.registration.metrics.base import Metric
from sitktopo.registration.terms.base import Springs

# Its penalty is far steeper than the others'. This is the ratio of the weights in the paper's Table 3.
ZCO2_SCALE = 70 / 4000


@dataclass(frozen=True)
class Weights:
    """Relative to the curvature of the images' edges, with lengths in the level's mean voxels."""

    first_order: float = tuning.FIRST_ORDER
    second_order: float = tuning.SECOND_ORDER
    distortion: float = tuning.DISTORTION
    measure: str = "beltrami"
    # A factor on the weights of landmarks and rigid bodies.
    springs: float = 1.0

    def for_images(self, metric: type[Metric], coarseness: float) -> Self:
        """A coarse level is stiffer to bending and softer to stretching, so that large parts move as a whole."""
        return replace(
            self,
            first_order=self.first_order / coarseness,
            second_order=self.second_order * metric.noisiness * coarseness**1.5,
            distortion=self.distortion / coarseness**1.5,
        )

    def held_over(self, length: float) -> Self:
        """Also stiff over that many voxels."""
        return replace(self, first_order=self.first_order + length**2, second_order=self.second_order + length**4)

    def for_landmarks(self, domain: ImageDomain) -> Self:
        """Without images the voxel is no measure of anything, so lengths are in halves of the longest side.

        A thin plate folds readily, so distortion counts for more, and the landmarks with it.
        """
        voxels = float((domain.size * domain.spacing).max()) / domain.unit / 2
        springs = tuning.LANDMARKS_ALONE * self.springs * voxels ** (domain.dimension - 2)
        return replace(
            self,
            second_order=self.second_order * voxels**2,
            distortion=tuning.LANDMARKS_ALONE * self.distortion,
            springs=springs,
        )


class Energy:
    """Derivatives are by the displacement in millimetres, and are those at the last `evaluate`.

    Where the map stretches, an edge can lie between two nodes and exert no force on either. With `far_sighted`, the
    data's slopes come from a blurred image, which still shows it. The energy itself is always the true one.

    It borrows the level's scratch, of which the first six volumes are free between evaluations.
    """

    def __init__(self, level: Level, weights: Weights, use_images: bool, start: Volume) -> None:
        self.domain = domain = level.domain
        # Springs have exact Hessians of their own, which their rows in a model would only bound.
        self._springs = [term for term in level.terms if isinstance(term, Springs)]
        others = [term for term in level.terms if term not in self._springs]
        self._workers, self._data = level.workers, Linearisation(level, others) if use_images else None
        self._model, self.value, self.far_sighted = domain.zeros(0).reshape(0, 4, *domain.shape), float("nan"), False
        curvature = domain.unit**-2
        if self._data:
            self._data.reweigh(start)
            curvature = _edge_curvature(self._data.at(start).volumes[: len(level.metrics)]) or curvature
        scale = curvature * domain.unit**2
        self._smoothness = weights.first_order * scale, weights.second_order * scale * domain.unit**2
        beta = weights.distortion * scale * (ZCO2_SCALE if weights.measure == "zco2" else 1)
        self._new_distortion = partial(Distortion, self._workers, domain, weights.measure, beta)
        self._spring_unit = weights.springs * curvature
        self._floor = (1e-5 if use_images else 1e-8) * curvature
        self._per_area = ((domain.size > 1) / domain.spacing**2).astype(np.float32)
        self._scratch, self._damping, self._displacement = level.scratch, level.scratch[6], start
        self._spectrum = None if use_images else self._smoothness_spectrum()

    @cached_property
    def gradient(self) -> Volume:
        """The fourth volume is about the Hessian's diagonal, less the data's and the smoothness's."""
        return self.domain.zeros(4)

    @cached_property
    def _distortion(self) -> Distortion:
        return self._new_distortion()

    @cached_property
    def _weighed(self) -> Volume:
        return self.domain.zeros(3)

    def forget(self) -> None:
        """Give up the derivatives' memory until the next evaluation."""
        for name in ("gradient", "_distortion", "_weighed"):
            vars(self).pop(name, None)
        self._displacement = self._scratch[:0]

    def evaluate(self, displacement: Volume) -> float:
        """Of a displacement in voxels."""
        cost, spacing = 0.0, self.domain.spacing[:, None, None, None]
        if self._data:
            cost, _, self._model = self._data.at(displacement, blur=tuning.FAR_SIGHT * self.far_sighted)
            self.value = cost / self._data.total_weight
        moves, weighed = np.multiply(displacement, spacing, out=self._scratch[:3], dtype=np.float32), self._scratch[3:6]
        cost, self._displacement = cost + self._weigh_smoothness(moves, weighed), displacement
        start = partial(
            kernels.normal_equations.start_gradient,
            weighed=weighed,
            per_area=self._per_area,
            model=self._model,
            residual_curvature=(tuning.BELTRAMI_REACH * self.domain.unit) ** -2,
            floor=self._floor,
            damping=self._damping,
            out=self.gradient,
        )
        self._run(start)
        cost += self._distortion.add_gradient(moves, self.gradient)
        for springs in self._springs:
            gaps = springs.add_gradient(moves, self._spring_unit, self.gradient)
            cost, self.value = cost + gaps, self.value if self._data else gaps
        return cost

    def multiply(self, vectors: Volume, out: Volume) -> None:
        """By the Hessian, which is never formed."""
        self._weigh_smoothness(vectors, self._weighed)
        start = partial(
            kernels.normal_equations.start_product,
            weighed=self._weighed,
            per_area=self._per_area,
            model=self._model,
            damping=self._damping,
            vectors=vectors,
            out=out,
        )
        self._run(start)
        self._distortion.add_product(self._displacement, vectors, out)
        for springs in self._springs:
            springs.add_product(vectors, self._spring_unit, out)

    def precondition(self, vectors: Volume, out: Volume) -> None:
        """Each node's own block. Without images nothing holds a node in place, so the smoothness is inverted too."""
        (first, second), along = self._smoothness, 2 * float(self._per_area.sum())
        own = first * along + second * (along**2 + 2 * float((self._per_area**2).sum()))
        blocks = partial(kernels.normal_equations.solve_blocks, model=self._model, diagonal=self.gradient[3])
        self._run(partial(blocks, smoothness=own, vectors=vectors, out=out))
        if self._spectrum is not None:
            out += divide_by_spectrum(self._workers, vectors, self._spectrum)

    def _weigh_smoothness(self, vectors: Volume, out: Volume) -> float:
        first, second = self._smoothness
        kernel = partial(kernels.normal_equations.weigh_smoothness, per_area=self._per_area, first=first, second=second)
        return sum(self._run(partial(kernel, vectors=vectors, out=out)))

    def _smoothness_spectrum(self) -> Volume:
        laplacian = laplacian_spectrum(self.domain.shape, self._per_area)
        # Only the landmarks hold a shift, so it counts as the longest wave does.
        laplacian[0, 0, 0] = laplacian.ravel()[1:].min()
        return np.asarray(laplacian * (self._smoothness[0] + self._smoothness[1] * laplacian), np.float32)

    def _run(self, kernel: Callable[..., Any]) -> list[Any]:
        return over_rows(self._workers, self.domain.shape, kernel)


def _edge_curvature(model: Volume) -> float:
    """The squared slope of a typical edge. Flat background doesn't count, so padding changes nothing."""
    squares = np.einsum("kczyx,kczyx->zyx", model[:, :3], model[:, :3])
    return float((squares.sum(dtype=float) / max(np.sqrt(squares).sum(dtype=float), 1e-30)) ** 2)
