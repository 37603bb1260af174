"""Preconditioned conjugate gradients on volumes, in place and on the run's threads."""

from collections.abc import Callable
from functools import partial

from sitktopo import kernels
from sitktopo.core.workers import Workers, over_rows
from sitktopo.registration.domain import ImageDomain, Volume

# Writes the product with its first argument into its second.
Operator = Callable[[Volume, Volume], None]


class ConjugateGradients:
    """`spare` may lend it six volumes. `fall` is the last solution's inner product with its right-hand side."""

    def __init__(self, workers: Workers, domain: ImageDomain, spare: Volume | None = None) -> None:
        self._workers, self.fall = workers, 0.0
        self._solution, self._spare = domain.zeros(3), domain.zeros(6) if spare is None else spare

    def solve(self, matrix: Operator, preconditioner: Operator, right: Volume, steps: int, tolerance: float) -> Volume:
        """From zero, until the residual has shrunk by the tolerance.

        It overwrites `right`. The result lasts until the next call.
        """
        solution, residual, direction, product = self._solution, right, self._spare[:3], self._spare[3:6]
        solution[...], self.fall = 0, 0.0
        preconditioner(residual, direction)
        size = first = self.inner(residual, direction)
        for step in range(steps):
            matrix(direction, product)
            curvature = self.inner(direction, product)
            if not curvature > 0:
                break
            self.add_scaled(solution, size / curvature, direction, solution)
            self.fall += size * size / curvature
            if step == steps - 1:
                break
            self.add_scaled(residual, -size / curvature, product, residual)
            preconditioner(residual, product)
            size, previous = self.inner(residual, product), size
            if size <= tolerance**2 * first:
                break
            self.add_scaled(product, size / previous, direction, direction)
        return solution

    def inner(self, a: Volume, b: Volume) -> float:
        a, b = _stacked(a), _stacked(b)
        return sum(over_rows(self._workers, a.shape, partial(kernels.normal_equations.inner, a=a, b=b)))

    def add_scaled(self, a: Volume, factor: float, b: Volume, out: Volume) -> None:
        a, b, out = _stacked(a), _stacked(b), _stacked(out)
        kernel = partial(kernels.normal_equations.add_scaled, a=a, factor=factor, b=b, out=out)
        over_rows(self._workers, out.shape, kernel)


def _stacked(volumes: Volume) -> Volume:
    return volumes.reshape(-1, *volumes.shape[-2:])
