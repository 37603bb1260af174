"""A constrained optimizer for the B-spline of a registration that is already set up in itk or SimpleITK."""

import math
from typing import Any, NamedTuple

import SimpleITK as sitk

from sitktopo.core.field import Bounds
from sitktopo.core.spline import Spline
from sitktopo.core.workers import Workers
from sitktopo.correction.admissible import ConstrainedSpline
from sitktopo.correction.composite import correct_composite
from sitktopo.errors import InputError
from sitktopo.filters.common.base import IterativeFilter
from sitktopo.filters.common.bounded import Bounded
from sitktopo.filters.common.parameters import (
    counts,
    itk_metric,
    number_from,
    optional,
    parameter,
    was_set,
    whole_number,
)
from sitktopo.jacobian.composite import Composite
from sitktopo.registration.coarse_to_fine import STOP_REASONS, StopReason
from sitktopo.registration.spline_domain import refuse_uncertified_start
from sitktopo.report import CorrectionReport, RegistrationReport, fields_of
from sitktopo.toolkits.simple_itk import SimpleItk
from sitktopo.toolkits.sitk_method import SimpleItkMethod
from sitktopo.toolkits.transforms import as_transform
from sitktopo.toolkits.types import Image, ImageResult, Transform, TransformResult

# The fall of the metric is judged over this many steps.
WINDOW = 5
# How often a projected step that lowered the metric may be doubled.
DOUBLINGS = 3
# A whole run of a SimpleITK method must promise this share of the fall so far.
WORTH_A_RUN = 0.01


class _Projection(NamedTuple):
    """A certified spline, with its own report and its metric."""

    spline: Spline
    report: CorrectionReport
    value: float

    @property
    def was_corrected(self) -> bool:
        return not self.report.before.certified


class BSplineTopologyConstrainedOptimizer(Bounded, IterativeFilter[RegistrationReport]):
    """Minimise one of ITK's own metrics over the B-splines whose J is within the bounds.

    The bounds are on the B-spline alone, whatever initial transforms go with it, and the start must meet them.

    With itk it stands in for a v4 optimizer. As in ITK, the B-spline is changed in place, and every accepted iterate is
    certified.

    SimpleITK takes no outside optimizer, so the method's own alternates with corrections, and only their results are
    certified. The method and its initial transform are left as they were found.

    Example:
        >>> import numpy as np, SimpleITK as sitk
        >>> y, x = np.indices((40, 40))
        >>> fixed, moving = (sitk.GetImageFromArray(np.exp(-((x - c) ** 2 + (y - 20) ** 2) / 50)) for c in (19, 21))
        >>> method = sitk.ImageRegistrationMethod()
        >>> _ = method.SetMetricAsCorrelation(), method.SetOptimizerAsLBFGSB(numberOfIterations=20)
        >>> _ = method.SetInitialTransform(sitk.BSplineTransformInitializer(fixed, [2, 2]))
        >>> round(BSplineTopologyConstrainedOptimizer().Execute(method, fixed, moving).TransformPoint((19, 20))[0])
        21
    """

    SetMetric, GetMetric = parameter(
        None,
        itk_metric,
        "One of itk's v4 image metrics, for `StartOptimization`. Its moving transform must hold the B-spline.",
    )
    SetNumberOfIterations, GetNumberOfIterations = parameter(
        100, whole_number(0), "With itk, the most steps on each level."
    )
    SetNumberOfProjections, GetNumberOfProjections = parameter(
        5, whole_number(1), "With SimpleITK, the most rounds in which the method runs and its result is corrected."
    )
    SetMeshScaleFactors, GetMeshScaleFactors = parameter(
        None,
        optional(counts(1)),
        "With SimpleITK, how much finer the mesh is on each level. The default is the method's own, from "
        "`SetInitialTransformAsBSpline`.",
    )
    SetConvergenceTolerance, GetConvergenceTolerance = parameter(
        1e-4,
        number_from(0),
        "It stops once the metric falls by less than this share of its whole fall so far. With SimpleITK, where "
        "a step is a whole run, it is 0.01 unless you set it.",
    )

    _value = math.nan
    _stop_reason: StopReason = "iterations"

    def GetValue(self) -> float:
        """Return the metric at the last certified iterate."""
        return self._value

    def GetStopConditionDescription(self) -> str:
        """Return a sentence that says why the last run ended."""
        return STOP_REASONS[self._stop_reason]

    def StopOptimization(self) -> None:
        """Stop after this iteration, with its certified result."""
        self._stop_reason = "stopped"

    def StartOptimization(self) -> None:
        """Optimize the B-spline of the itk metric given to `SetMetric`."""
        if self.GetMetric() is None:
            raise InputError("The optimizer has no metric. Call SetMetric with one of itk's v4 image metrics.")
        self.Execute(self.GetMetric())

    def Execute(
        self,
        registration: Any,
        fixedImage: Image | None = None,
        movingImage: Image | None = None,
        transform: Transform | None = None,
        *,
        fixed: Image | None = None,
        moving: Image | None = None,
    ) -> TransformResult:
        """Optimize a B-spline. `GetReport` then gives a `RegistrationReport`.

        Args:
            registration: A `sitk.ImageRegistrationMethod`, an `itk.ImageRegistrationMethodv4`, or one of itk's v4 image
                metrics. itk's objects hold their own images, so they take no further argument.
            fixedImage: With SimpleITK, the fixed image.
            movingImage: With SimpleITK, the moving image.
            transform: With SimpleITK, the B-spline to start from. The default is the method's initial transform.
            fixed: SimpleITK's name for `fixedImage`.
            moving: SimpleITK's name for `movingImage`.

        Returns:
            The certified B-spline.

        Raises:
            InputError: The input can't be used, or the bounds and pins are proved impossible.
            CorrectionError: No certified result was found.
        """
        fixedImage, movingImage = _either("fixed", fixed, fixedImage), _either("moving", moving, movingImage)
        self._value, self._stop_reason = math.nan, "iterations"
        with self._running() as workers:
            if isinstance(registration, sitk.ImageRegistrationMethod):
                with SimpleItkMethod(registration, fixedImage, movingImage, transform) as method:
                    result, report = self._alternate(method, workers)
                metric = "SimpleITK"
            elif any(each is not None for each in (fixedImage, movingImage, transform)):
                raise InputError("Only a sitk.ImageRegistrationMethod takes images here. itk's objects hold their own.")
            else:
                result, report, metric = self._drive_itk(registration, workers)
            self._report = RegistrationReport(
                **fields_of(report),
                method="constrained optimizer",
                metric=metric,
                metric_value=self._value,
                iterations=self._iterations,
                stop_reason=self._stop_reason,
            )
        return result

    def _drive_itk(self, registration: Any, workers: Workers) -> tuple[Any, CorrectionReport, str]:
        is_method = hasattr(registration, "GetModifiableOptimizer")
        if not is_method:
            itk_metric("The argument, unless it is a registration method,", registration or "")
        from sitktopo.toolkits.itk_metric import ItkMetric, run_levels

        levels = registration.GetNumberOfLevels() if is_method else 1
        results: list[tuple[Any, CorrectionReport, str]] = []

        def optimize(metric: Any) -> None:
            problem = ItkMetric(metric)
            if not is_method:
                problem.initialize()
            self._emit(sitk.sitkMultiResolutionIterationEvent)
            try:
                # Between levels ITK may have refitted the spline to another grid.
                if results:
                    self._project(problem.spline, workers)
                    problem.accept()
                self._descend(problem, workers, len(results), levels)
                results.append((problem.transform, self._project(problem.spline, workers), metric.GetNameOfClass()))
                problem.accept()
            finally:
                problem.restore()

        if is_method:
            run_levels(registration, optimize)
        else:
            optimize(registration)
        return results[-1]

    def _descend(self, problem: Any, workers: Workers, level: int, levels: int) -> None:
        from sitktopo.registration.optimizers.constrained_lbfgs import descend

        constrained = ConstrainedSpline(problem.spline, self._refuse_bad_start(problem.spline, workers), workers)
        values, count = [problem.evaluate()[0]], self.GetNumberOfIterations()
        if values[0] == math.inf:
            raise InputError("The metric has no value at the start: the images, or their masks, don't overlap.")
        self._value = values[0]
        if self._stop_reason == "stopped":
            return
        self._stop_reason = "iterations"
        for done, value in zip(range(1, count + 1), descend(constrained, problem.evaluate), strict=False):
            problem.accept()
            values.append(value)
            self._value = value
            self._on_iteration((level + done / count) / levels)
            if self._stop_reason == "stopped" or self._has_converged(values):
                break
        if self._stop_reason == "iterations" and len(values) <= count:
            self._stop_reason = "converged"

    def _alternate(self, method: SimpleItkMethod, workers: Workers) -> tuple[sitk.Transform, CorrectionReport]:
        self._refuse_bad_start(method.start, workers)
        free = method.first_run(self.GetMeshScaleFactors())
        unconstrained, best = method.evaluate(free), self._judge(method, free, workers)
        share = self.GetConvergenceTolerance() if was_set(self, "ConvergenceTolerance") else WORTH_A_RUN
        values, count = [method.evaluate(method.start)], self.GetNumberOfProjections()
        is_held = best.was_corrected
        while True:
            self._value = best.value
            values.append(self._value)
            self._on_iteration(len(values) / (count + 1))
            if self._stop_reason == "stopped" or len(values) > count:
                break
            # Another run can gain no more than the bounds have cost, and seldom more than the last one did.
            finished = not is_held or min(best.value - unconstrained, values[-2] - best.value) < share * (
                values[0] - best.value
            )
            found = None if finished else self._search_line(method, best, workers)
            if found is None:
                self._stop_reason = "converged"
                break
            is_held = found.was_corrected
            best = self._go_further(method, best.spline, found, workers) if is_held else found
        return as_transform(SimpleItk(), best.spline), best.report

    def _search_line(self, method: SimpleItkMethod, start: _Projection, workers: Workers) -> _Projection | None:
        """Run the method again, and take the first projection on the way back from there that lowers the metric."""
        goal = method.run(start.spline)
        for share in (1, 0.5, 0.2):
            trial = self._judge(method, _along(start.spline, goal, share), workers)
            if trial.value < start.value:
                return trial
        return None

    def _go_further(self, method: SimpleItkMethod, start: Spline, best: _Projection, workers: Workers) -> _Projection:
        """Against a bound, a projection undoes most of a run. Doubling what is left is cheaper than another run."""
        for _ in range(DOUBLINGS):
            trial = self._judge(method, _along(start, best.spline, 2), workers)
            if not trial.value < best.value:
                break
            best = trial
        return best

    def _judge(self, method: SimpleItkMethod, spline: Spline, workers: Workers) -> _Projection:
        report = self._project(spline, workers)
        return _Projection(spline, report, method.evaluate(spline))

    def _refuse_bad_start(self, spline: Spline, workers: Workers) -> Bounds:
        limits = self._limits()
        refuse_uncertified_start(Composite([spline], spline.nodes.grid.dimension).certify(limits, workers), True)
        return limits.on(spline)

    def _project(self, spline: Spline, workers: Workers) -> CorrectionReport:
        whole = Composite([spline], spline.nodes.grid.dimension)
        return correct_composite(whole, self._limits(), workers, lambda _: None)

    def _has_converged(self, values: list[float]) -> bool:
        recent = values[-1 - WINDOW] - values[-1] if len(values) > WINDOW else math.inf
        return recent < self.GetConvergenceTolerance() * (values[0] - values[-1])


def _either(name: str, image: Image | None, same: Image | None) -> ImageResult:
    if image is not None and same is not None:
        raise InputError(f"The {name} image is given twice. Give it as `{name}` or as `{name}Image`.")
    return same if image is None else image


def _along(start: Spline, goal: Spline, share: float) -> Spline:
    moved = goal.copy()
    moved.nodes.vectors[...] += (1 - share) * (start.nodes.vectors - goal.nodes.vectors)
    return moved
