"""The nearest certified field: least change first, then a fallback that must end."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from sitktopo.core.field import Field
from sitktopo.correction import feasibility
from sitktopo.correction.affine_part import AffinePart
from sitktopo.correction.change import measure_change, report_change
from sitktopo.correction.least_change import LeastChange, Schedule
from sitktopo.correction.outliers import rein_in_outliers
from sitktopo.correction.problem import Problem, RimObstacle
from sitktopo.correction.smoothing import smooth_around
from sitktopo.errors import CorrectionError, InputError
from sitktopo.jacobian.certificate import MIRRORED, Certificate, certify
from sitktopo.jacobian.rim import with_rim
from sitktopo.report import CorrectionReport, TopologyReport

# From a start that is nearly certified, a stiff penalty keeps the cells from tangling again.
FROM_UNTANGLED = Schedule(penalty=30.0, penalty_limit=1000.0, margin=0.01, rounds=200, stall=40)
# Where so many cells fail, and such a share of all, the deep tangles set the change. Long refining gains nothing there.
MANY_CELLS, TANGLED_SHARE = 20_000, 0.02
FOR_TANGLES = Schedule(
    penalty=2.2,
    penalty_limit=100.0,
    margin=0.012,
    overshoot=0.025,
    imbalance=1.0,
    refining_rounds=2,
    patience_folded=5,
    spring=0.1,
    spring_growth=2.4,
    spring_release=0.75,
    evaluations=16,
)
# In nodes: how far around a forced cell the excess change lies.
FORCED_REACH = 3
# Where springs forced more than this share of the cells, they left enough excess change to be worth pulling back.
FORCED_SHARE = 0.02
OVERFLOWED = "The displacements overflowed. Check the field's units and its spacing."


def correct(problem: Problem) -> CorrectionReport:
    """Move the field to the nearest certified position found, or raise."""
    field, bounds, pinned, before = problem.field, problem.bounds, problem.pinned, problem.before
    if not before.report.certified:
        if before.mirrored:
            raise InputError(MIRRORED)
        feasibility.refuse_contradictory_bounds(field, bounds)
        if pinned is not None:
            feasibility.refuse_pinned_violations(field, bounds, pinned, before.failing)
            feasibility.refuse_pinned_volumes(field, bounds, pinned, problem.workers)
    after = before.report
    if len(before.failing_with_rim if problem.unfolds_rim else before.failing):
        after = Correction(problem).run()
    return report_change(after, before.report, [(field, problem.original)], problem.workers)


def is_tangled(failing: int, judged: int) -> bool:
    return failing > max(MANY_CELLS, TANGLED_SHARE * judged)


class Correction:
    """One run of the corrector."""

    def __init__(self, problem: Problem) -> None:
        self.field, self.original, self.bounds = problem.field, problem.original, problem.bounds
        self.pinned, self.workers, self.before = problem.pinned, problem.workers, problem.before
        self.on_round, self.unfolds_rim, self.margin = problem.on_round, problem.unfolds_rim, problem.margin
        self.obstacle: RimObstacle | None = None
        self.holds_rim = self.was_forced = False
        self.forced = np.empty(0, np.intp)
        self.start, self.widest_smoothing = self.original, max(self.field.shape)
        self.ignored: NDArray[np.bool_] | None = None
        self._fit_affine_part()

    def _fit_affine_part(self) -> None:
        self.fitted, bounds = AffinePart.fit(self.field, self.before.failing_with_rim[0]), self.bounds
        lower, upper = float(bounds.lower.max()), float(bounds.upper.min())
        if lower >= upper:
            lower, upper = float(bounds.lower.mean()), float(bounds.upper.mean())
        self.affine = self.fitted.within(lower, upper)

    def run(self) -> TopologyReport:
        """With the rim if that can be, and otherwise without it."""
        if not self.unfolds_rim:
            return self._attempt().report
        obstacle = feasibility.obstacle_in_rim(self.field, self.affine, self.pinned, self.before, self.workers)
        if not obstacle:
            self.holds_rim = True
            with suppress(CorrectionError):
                return self._attempt().report
            self.holds_rim, self.field.vectors[...] = False, self.start.vectors
            self._fit_affine_part()
            obstacle = RimObstacle.NO_ROOM_IN_BOUNDS if self.pinned is None else RimObstacle.NO_ROOM_AMONG_PINS
        report = self._attempt().report
        self.obstacle = obstacle if report.rim and report.rim.folded_cells else None
        return with_rim(report, report.rim, obstacle.value)

    def _failing(self, certificate: Certificate) -> NDArray[np.intp]:
        return certificate.failing_with_rim if self.holds_rim else certificate.failing

    def _attempt(self) -> Certificate:
        failing = self._failing(self.before)
        if not len(failing):
            return self.before
        if self._scale_is_wrong():
            self._add_to_free_nodes(self.affine.displacements(_ALL) - self.fitted.displacements(_ALL))
            certificate = self._settle(Schedule())
        elif rein_in_outliers(self.field, failing, self.pinned):
            self._fit_affine_part()
            certificate = self._settle(Schedule())
        else:
            certificate = self._solve(self.original, failing, FOR_TANGLES if self._is_tangled() else Schedule())
        if not len(self._failing(certificate)):
            return self._pull_back(certificate, self._near_forced_cells()) if self.was_forced else certificate
        stuck, forced = self.field.vectors.copy(), self._near_forced_cells()
        certificate = self._untangle(certificate)
        forced |= (self.field.vectors != stuck).any(axis=-1)
        del stuck
        return self._pull_back(certificate, forced)

    def _is_tangled(self) -> bool:
        return is_tangled(len(self._failing(self.before)), self.before.report.judged_cells)

    def _near_forced_cells(self) -> NDArray[np.bool_]:
        nodes = np.zeros(self.field.shape, bool)
        nodes.ravel()[self.forced] = True
        return np.asarray(ndimage.maximum_filter(nodes, 2 * FORCED_REACH + 1))

    def _scale_is_wrong(self) -> bool:
        """Whether the field as a whole is too small or large, which local moves would be slow to mend."""
        return (
            self.pinned is None
            and len(self.before.failing) > self.before.report.judged_cells / 2
            and not self.bounds.lower.min() < self.fitted.jacobian < self.bounds.upper.max()
            and self.fitted.jacobian > 0
        )

    def _untangle(self, certificate: Certificate) -> Certificate:
        """Smooth ever more widely around what fails, and at last start again from a map that has no tangle."""
        best, fewest = self.field.vectors.copy(), self._failing(certificate)
        radius = 2
        while radius < self.widest_smoothing:
            smooth_around(self.field, fewest, radius, self.affine, self.pinned, self.workers)
            certificate = self._settle(FROM_UNTANGLED)
            failing = self._failing(certificate)
            if not len(failing):
                return certificate
            if len(failing) < len(fewest):
                best, fewest = self.field.vectors.copy(), failing
            self.field.vectors[...] = best
            radius *= 2
        for start in self._untangled_maps():
            self._add_to_free_nodes(start - self.field.vectors)
            certificate = self._settle(FROM_UNTANGLED)
            if not len(self._failing(certificate)):
                return certificate
        raise self._failure(fewest)

    def _untangled_maps(self) -> Iterator[NDArray[np.float64]]:
        yield self.affine.displacements(_ALL)
        if self.pinned is not None and (defined := self.pinned & ~self.field.undefined_nodes()).any():
            from sitktopo.correction.pinned_part import pinned_part

            yield pinned_part(self.original, defined)

    def _pull_back(self, certificate: Certificate, forced: NDArray[np.bool_]) -> Certificate:
        """Move the forced nodes back toward the input, keeping each step that ends certified and nearer."""
        share = 1.0
        for _ in range(6):
            kept, distance = self.field.vectors.copy(), measure_change(self.field, self.original, self.workers).squares
            moved = (kept != self.original.vectors).any(axis=-1) & forced & ~self.field.undefined_nodes()
            target = self.field.copy()
            target.vectors[moved] = self.original.vectors[moved]
            target.vectors[moved] += (1 - share) * (kept[moved] - target.vectors[moved])
            cells = self.field.cells_where(
                self.field.over_corners(moved, np.logical_or)
                & ~self.field.over_corners(self.field.undefined_nodes(), np.logical_or)
            )
            attempt = self._solve(target, cells, FROM_UNTANGLED)
            gain = 1 - measure_change(self.field, self.original, self.workers).squares / distance
            if not len(self._failing(attempt)) and gain > 0:
                certificate = attempt
                if gain < 0.05:
                    break
            else:
                self.field.vectors[...] = kept
                share /= 2
        return certificate

    def _settle(self, schedule: Schedule) -> Certificate:
        """The least change from where the field is now."""
        certificate = self._judge()
        failing = self._failing(certificate)
        return self._solve(self.field.copy(), failing, schedule) if len(failing) else certificate

    def _solve(self, target: Field, cells: NDArray[np.intp], schedule: Schedule) -> Certificate:
        steps = self.affine.steps.T.ravel().tolist()
        solver = LeastChange(
            self.field, target, self.bounds, self.pinned, steps, self.workers, self.holds_rim, ignored=self.ignored
        )
        schedule = replace(schedule, margin=max(schedule.margin, self.margin))
        solver.run(cells, schedule, lambda unsettled: self.on_round(max(1 - unsettled / len(cells), 0.0) ** 2))
        self.was_forced, self.forced = solver.rigid_share > FORCED_SHARE, solver.forced_cells()
        del solver
        return self._judge()

    def _judge(self) -> Certificate:
        certificate = certify(self.field, self.bounds, self.workers)
        if certificate.report.undefined_cells != self.before.report.undefined_cells:
            raise CorrectionError(OVERFLOWED)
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
