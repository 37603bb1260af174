"""Karaçalı and Davatzikos' correction: project in turn onto bounded determinants and onto integrable gradients."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from sitktopo import kernels
from sitktopo.core.field import Bounds
from sitktopo.core.poisson import Volume, differences
from sitktopo.core.workers import over_cells
from sitktopo.correction.change import report_change
from sitktopo.correction.nearest import correct
from sitktopo.correction.problem import Problem
from sitktopo.errors import CorrectionError, InputError
from sitktopo.jacobian.certificate import MIRRORED, Certificate, certify
from sitktopo.report import CorrectionReport, certificate_of

VARIANTS = ("serial", "parallel", "optimal-serial", "optimal-parallel")
# Offenders are brought this far inside a bound. The paper aims at 0.1, and stops at 0.05.
OVERSHOOT = 0.05
# Only the plain variants over the whole field are sure to end, so the others become those after a while.
OPTIMAL_ROUNDS, BLOCK_ROUNDS, MOST_ROUNDS = 50, 300, 5000
HASTE = 8


@dataclass(frozen=True)
class Cyclic:
    variant: str = "serial"
    determinants: int = 8
    block: int = 0

    def correct(self, problem: Problem) -> CorrectionReport:
        field, after = problem.field, problem.before
        if not after.report.certified:
            _refuse_unsuitable(problem.bounds, problem.before)
            after = _Projections(self, problem).run(problem.on_round)
        report = after.report
        if after.beside_rim_folds is not None:
            # The paper knows no rim, so the default method takes over there.
            rim = replace(problem, original=field.copy(), before=after, on_round=lambda _: None)
            report = certificate_of(correct(rim))
        return report_change(report, problem.before.report, [(field, problem.original)], problem.workers)


def _refuse_unsuitable(bounds: Bounds, before: Certificate) -> None:
    if before.mirrored:
        raise InputError(MIRRORED)
    if before.report.undefined_cells:
        raise InputError("Cyclic projections need a field with no undefined nodes. Use the method 'least-change'.")
    if not bounds.lower.max() < 1 < bounds.upper.min():
        raise InputError(
            "Cyclic projections scale toward the identity, so the bounds must allow J = 1 everywhere. "
            "Use the method 'least-change'."
        )


class _Projections:
    def __init__(self, settings: Cyclic, problem: Problem) -> None:
        field, original, bounds = problem.field, problem.original, problem.bounds
        self.settings, self.field, self.original, self.bounds = settings, field, original, bounds
        self.pinned, self.workers, self.rounds = problem.pinned, problem.workers, 0
        self.steps = np.reshape(field.steps, (3, 3)).T[: field.grid.dimension]
        to_voxels = np.linalg.inv(np.reshape(field.steps, (3, 3)).T)[:, : field.grid.dimension]
        to_voxels[len(field.axes) :] = 0
        # The given field's gradient, and the change so far, in voxels. Single precision suffices for both.
        self.given = differences(np.einsum("ac,zyxc->azyx", to_voxels, original.vectors))
        self.change = np.zeros((3, *field.shape), np.float32)
        self.strict = np.full(field.shape, settings.determinants == 64, np.float32)
        self.slots = np.zeros(field.shape, np.intc)
        self.increments = np.zeros((1, 8 if field.planar else settings.determinants, 9), np.float32)
        self.limits, self.aims = (np.zeros((2, *field.shape), np.float32) for _ in range(2))
        lower, upper = (np.minimum(side, 1e30) for side in bounds.inset(1e-4).by_cell(field))
        for out, values in zip(
            (*self.limits, *self.aims),
            (
                lower,
                upper,
                lower + np.minimum(OVERSHOOT, (1 - lower) / 4),
                upper - np.minimum(OVERSHOOT * upper, (upper - 1) / 4),
            ),
            strict=True,
        ):
            field.crop_to_cells(out)[...] = values

    def run(self, on_round: Callable[[float], None]) -> Certificate:
        most = 0
        for gradients in self._iterates():
            offending = int(self._offenders(gradients, self.limits).sum())
            if not offending:
                moved = self.change.any(axis=0)
                self.field.vectors[moved] = self.original.vectors[moved] + self.change[:, moved].T @ self.steps.T
                certificate = certify(self.field, self.bounds, self.workers)
                if certificate.report.certified:
                    return certificate
                # Bounded corners don't bound the inside, and the 64 determinants do.
                self.strict.flat[certificate.failing] = 1
            if self.rounds == MOST_ROUNDS:
                break
            self.rounds, most = self.rounds + 1, max(most, offending, 1)
            on_round((1 - offending / most) ** 4)
        raise CorrectionError(
            "Cyclic projections did not reach the bounds. Widen them, free more nodes, or use 'least-change'."
        )

    def _iterates(self) -> Iterator[Volume]:
        """The gradient of the field after each round."""
        point = integrable = self.given
        while True:
            yield integrable
            bounded = self._bound(point)
            if self.settings.variant.endswith("parallel"):
                point = (bounded + integrable) / 2
                integrable = self._integrate(point, integrable)
            else:
                point = integrable = self._integrate(bounded, integrable)

    def _bound(self, gradients: Volume) -> Volume:
        """Each determinant scales its own copy of three edges, and an edge becomes the mean of its copies."""
        optimal = self.settings.variant.startswith("optimal") and self.rounds <= OPTIMAL_ROUNDS
        if optimal:
            self._make_room(self._offenders(gradients, self.aims))
        changes = np.zeros_like(gradients)
        self._offenders(gradients, self.aims, changes, self.slots if optimal else None)
        changes /= 16 if self.increments.shape[1] == 64 else 2
        for axis, length in enumerate(self.field.shape[::-1]):
            for other in {0, 1, 2} - {axis} if length > 1 else ():
                # Across this axis, an inner edge lies in two cells.
                changes[other].swapaxes(0, 3 - axis)[1:-1] /= 2
        if self.rounds <= OPTIMAL_ROUNDS * (1 + self.settings.variant.startswith("optimal")):
            return np.add(changes, gradients, out=changes)
        # A lone offender is outvoted by the other copies, and would take hundreds of rounds.
        cut = np.nonzero(changes)
        gradients = gradients.copy()
        gradients[cut] *= np.clip(1 + HASTE * changes[cut] / np.where(gradients[cut], gradients[cut], 1), 0, 1)
        return gradients

    def _make_room(self, cells: NDArray[np.bool_]) -> None:
        """Only cells that have offended carry Dykstra's increments. The other set is a subspace, and needs none."""
        new = cells & (self.slots == 0)
        self.slots[new] = len(self.increments) + np.arange(new.sum())
        self.increments = np.pad(self.increments, ((0, int(new.sum())), (0, 0), (0, 0)))

    def _integrate(self, wanted: Volume, current: Volume) -> Volume:
        from sitktopo.correction.integrability import integrate

        block = self.settings.block if self.rounds <= BLOCK_ROUNDS else 0
        self.change += integrate(wanted - current, block, self.pinned, self.workers)
        gradients = differences(self.change)
        gradients += self.given
        return gradients

    def _offenders(
        self, gradients: Volume, bounds: Volume, changes: Volume | None = None, slots: NDArray[np.intc] | None = None
    ) -> NDArray[np.bool_]:
        marks = np.zeros(self.field.shape, np.float32)
        kernel = partial(
            kernels.gradient_scaling.add_changes,
            gradients=gradients,
            bounds=bounds,
            strict=self.strict,
            changes=changes,
            slots=slots,
            increments=self.increments,
            offenders=marks,
        )
        over_cells(self.workers, self.field.shape, kernel)
        return marks > 0
