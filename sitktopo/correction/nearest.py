"""The nearest certified field: least change first, then a fallback that must end."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from sitktopo.correction import feasibility
from sitktopo.correction.affine_part import AffinePart
from sitktopo.correction.change import measure_change, report_change
from sitktopo.correction.least_change import LeastChange, Schedule
from sitktopo.correction.outliers import rein_in_outliers
from sitktopo.correction.smoothing import smooth_around
from sitktopo.errors import CorrectionError, InputError
from sitktopo.field import Bounds, Field
from sitktopo.jacobian.certificate import MIRRORED, Certificate, certify
from sitktopo.report import CorrectionReport
from sitktopo.workers import Workers

# From a start that is nearly certified, a stiff penalty keeps the cells from tangling again.
FROM_UNTANGLED = Schedule(penalty=30.0, penalty_limit=1000.0, margin=0.01, rounds=200, stall=40)
# Pulling back more nodes than this would make one stuck cell cost minutes.
PULL_BACK_LIMIT = 1_000_000


def correct(
    field: Field,
    original: Field,
    bounds: Bounds,
    pinned: NDArray[np.bool_] | None,
    workers: Workers,
    before: Certificate,
    on_round: Callable[[float], None],
) -> CorrectionReport:
    """Move `field`, a copy of `original`, to the nearest certified position found, or raise."""
    after = before
    if not before.report.certified:
        if before.mirrored:
            raise InputError(MIRRORED)
        feasibility.refuse_contradictory_bounds(field, bounds)
        if pinned is not None:
            feasibility.refuse_pinned_violations(field, bounds, pinned, before.failing)
            feasibility.refuse_pinned_volumes(field, bounds, pinned, workers)
        after = _Correction(field, original, bounds, pinned, workers, before, on_round).run()
    return report_change(after.report, before.report, [(field, original)], workers)


def correct_in_place(
    field: Field,
    bounds: Bounds,
    workers: Workers,
    on_round: Callable[[float], None] = lambda progress: None,
    pinned: NDArray[np.bool_] | None = None,
) -> CorrectionReport:
    """How every method ends. A field that is already certified is not copied."""
    before = certify(field, bounds, workers)
    if before.report.undefined_cells:
        raise CorrectionError("The computation overflowed. Check the inputs' values and spacing.")
    original = field if before.report.certified else field.copy()
    return correct(field, original, bounds, pinned, workers, before, on_round)


class _Correction:
    def __init__(
        self,
        field: Field,
        original: Field,
        bounds: Bounds,
        pinned: NDArray[np.bool_] | None,
        workers: Workers,
        before: Certificate,
        on_round: Callable[[float], None],
    ) -> None:
        self.field, self.original, self.bounds, self.pinned = field, original, bounds, pinned
        self.workers, self.before, self.on_round = workers, before, on_round
        self.first_failing = before.failing
        self._fit_affine_part()

    def _fit_affine_part(self) -> None:
        self.fitted, bounds = AffinePart.fit(self.field, self.first_failing[0]), self.bounds
        lower, upper = float(bounds.lower.max()), float(bounds.upper.min())
        if lower >= upper:
            lower, upper = float(bounds.lower.mean()), float(bounds.upper.mean())
        self.affine = self.fitted.within(lower, upper)

    def run(self) -> Certificate:
        if self._scale_is_wrong():
            self._add_to_free_nodes(self.affine.displacements(_ALL) - self.fitted.displacements(_ALL))
            certificate = self._settle(Schedule())
        elif rein_in_outliers(self.field, self.first_failing, self.pinned):
            self._fit_affine_part()
            certificate = self._settle(Schedule())
        else:
            certificate = self._solve(self.original, self.first_failing, Schedule())
        if certificate.report.certified:
            return certificate
        stuck = self.field.vectors.copy()
        certificate = self._untangle(certificate)
        smoothed = (self.field.vectors != stuck).any(axis=-1)
        del stuck
        return self._pull_back(certificate, smoothed)

    def _scale_is_wrong(self) -> bool:
        """Whether the field as a whole is too small or large, which local moves would be slow to mend."""
        return (
            self.pinned is None
            and len(self.first_failing) > self.before.report.judged_cells / 2
            and not self.bounds.lower.min() < self.fitted.jacobian < self.bounds.upper.max()
            and self.fitted.jacobian > 0
        )

    def _untangle(self, certificate: Certificate) -> Certificate:
        """Smooth ever more widely around what fails, and at last fall back on the affine part."""
        best, fewest = self.field.vectors.copy(), certificate.failing
        radius = 2
        while radius < max(self.field.shape):
            smooth_around(self.field, fewest, radius, self.affine, self.pinned, self.workers)
            certificate = self._settle(FROM_UNTANGLED)
            if certificate.report.certified:
                return certificate
            if len(certificate.failing) < len(fewest):
                best, fewest = self.field.vectors.copy(), certificate.failing
            self.field.vectors[...] = best
            radius *= 2
        self._add_to_free_nodes(self.affine.displacements(_ALL) - self.field.vectors)
        certificate = self._settle(FROM_UNTANGLED)
        if not certificate.report.certified:
            raise self._failure(fewest)
        return certificate

    def _pull_back(self, certificate: Certificate, smoothed: NDArray[np.bool_]) -> Certificate:
        """Go back toward the input, keeping each step that ends certified and nearer."""
        share = 1.0
        for _ in range(6):
            kept, distance = self.field.vectors.copy(), measure_change(self.field, self.original, self.workers)[2]
            moved = (kept != self.original.vectors).any(axis=-1) & ~self.field.undefined_nodes()
            if np.count_nonzero(moved) > PULL_BACK_LIMIT:
                moved &= smoothed
            target = self.field.copy()
            target.vectors[moved] = self.original.vectors[moved]
            target.vectors[moved] += (1 - share) * (kept[moved] - target.vectors[moved])
            cells = self.field.cells_where(
                self.field.over_corners(moved, np.logical_or)
                & ~self.field.over_corners(self.field.undefined_nodes(), np.logical_or)
            )
            attempt = self._solve(target, cells, FROM_UNTANGLED)
            gain = 1 - measure_change(self.field, self.original, self.workers)[2] / distance
            if attempt.report.certified and gain > 0:
                certificate = attempt
                if gain < 0.05:
                    break
            else:
                self.field.vectors[...] = kept
                share /= 2
        return certificate

    def _settle(self, schedule: Schedule) -> Certificate:
        """The least change from where the field is now."""
        certificate = certify(self.field, self.bounds, self.workers)
        if certificate.report.certified:
            return certificate
        return self._solve(self.field.copy(), certificate.failing, schedule)

    def _solve(self, target: Field, cells: NDArray[np.intp], schedule: Schedule) -> Certificate:
        steps = self.affine.steps.T.ravel().tolist()
        LeastChange(self.field, target, self.bounds, self.pinned, steps, self.workers).run(
            cells, schedule, lambda unsettled: self.on_round(max(1 - unsettled / len(cells), 0.0) ** 2)
        )
        certificate = certify(self.field, self.bounds, self.workers)
        if certificate.report.undefined_cells != self.before.report.undefined_cells:
            raise CorrectionError("The displacements overflowed. Check the field's units and its spacing.")
        return certificate

    def _add_to_free_nodes(self, change: NDArray[np.float64]) -> None:
        free = ~self.field.undefined_nodes()
        if self.pinned is not None:
            free &= ~self.pinned
        self.field.vectors[free] += self.field.within_plane(change[free])

    def _failure(self, cells: NDArray[np.intp]) -> CorrectionError:
        if self.pinned is not None:
            cause = f"The pinned nodes leave too little room. {feasibility.MEND}"
        elif self.bounds.varies:
            cause = "The bound images change too sharply. Smooth or widen them."
        else:
            cause = "The bounds are too narrow for the field's precision. Widen them, or use float64."
        return CorrectionError(
            f"No certified field was found: {len(cells):,} cells stay out of bounds, first "
            f"{self.field.describe_cell(cells[0])}. {cause}",
            feasibility.points_of(self.field, cells),
        )


_ALL = (slice(None),) * 3
