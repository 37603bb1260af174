"""What every registration filter shares: its parameters, from which it builds a request for the pipeline."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, Self

import SimpleITK as sitk

from sitktopo.core.machine import require_memory
from sitktopo.core.workers import Workers
from sitktopo.errors import InputError, warn
from sitktopo.filters.common.base import Filter
from sitktopo.filters.common.bounded import Bounded, Interpolated
from sitktopo.filters.common.parameters import (
    Getter,
    Setter,
    flag,
    one_of,
    optional,
    optional_image,
    parameter,
    positive_number,
    share,
    transform_or_field,
    was_set,
    weights,
)
from sitktopo.filters.inversion import sampled_field
from sitktopo.filters.registration.landmarks import landmark_pairs, landmark_source
from sitktopo.filters.registration.replay import following, plan_source, settings_of
from sitktopo.filters.registration.results import ToolkitHolder, report_of
from sitktopo.filters.registration.scans import ScanInput, channels_of, pair_of, split_initial
from sitktopo.filters.registration.steering import bodies_of, labels_of
from sitktopo.registration import tuning
from sitktopo.registration.coarse_to_fine import STOP_REASONS, Run
from sitktopo.registration.domain import Matrix
from sitktopo.registration.metrics import METRICS
from sitktopo.registration.pipeline import register
from sitktopo.registration.plan import Plan
from sitktopo.registration.plan_format import from_data
from sitktopo.registration.request import Choices, Request, Start
from sitktopo.registration.solvers import SOLVERS
from sitktopo.registration.solvers.base import Solver
from sitktopo.registration.terms.landmarks import Landmarks
from sitktopo.report import RegistrationReport
from sitktopo.toolkits.objects import Toolkit, is_image, toolkit_of
from sitktopo.toolkits.types import Channels, Image, ImageResult, Transform, Upstream

METRIC_USES = "; ".join(f'"{name}" suits {metric.suits}' for name, metric in METRICS.items())


class RegistrationInputs(NamedTuple):
    """One run's inputs, checked."""

    fixed: ScanInput
    moving: ScanInput
    initial: Any
    toolkit: Toolkit
    workers: Workers


def metric_parameter(default: str | None) -> tuple[Setter[Any], Getter[Any]]:
    return parameter(default, optional(one_of(*METRICS)), f"{METRIC_USES}. With None it is chosen from the scans.")


class RegistrationFilter(Bounded, Interpolated, Filter[RegistrationReport]):
    _method: str
    _input_names = ("FixedImage", "MovingImage")

    SetFixedMask, GetFixedMask = parameter(
        None, optional_image, "An image on the fixed grid. Only its nonzero voxels are compared."
    )
    SetMovingMask, GetMovingMask = parameter(
        None, optional_image, "An image on the moving grid. Only its nonzero voxels are compared."
    )
    SetInitialTransform, GetInitialTransform = parameter(
        None,
        transform_or_field,
        "The transform or field to start from. A linear one is where any affine stage begins, and any other "
        "replaces that stage.",
    )
    SetSimilarityMetric, GetSimilarityMetric = metric_parameter(Solver.default_metric)
    SetStiffness, GetStiffness = parameter(
        None,
        optional(share),
        "From 0 to 1: how smooth the map must be, whatever the method and the resolution. 0 is the loosest that the "
        "method's other settings allow. With None, the default, it is the method's own, or for the fluid method chosen "
        "from the scans.",
    )
    SetFixedLabels, GetFixedLabels = parameter(
        None, optional_image, "A label map on the fixed grid. The labels that both scans have guide the map."
    )
    SetMovingLabels, GetMovingLabels = parameter(None, optional_image, "The same labels on the moving grid.")
    SetFixedLandmarks, GetFixedLandmarks = parameter(
        None,
        landmark_source,
        "Points of the fixed image in LPS millimetres, or a file of them from elastix, Slicer or a spreadsheet.",
    )
    SetMovingLandmarks, GetMovingLandmarks = parameter(
        None, landmark_source, "Their partners in the moving image, given likewise."
    )
    SetLandmarkWeight, GetLandmarkWeight = parameter(
        tuning.LANDMARK_WEIGHT,
        positive_number,
        "The strength of the spring that joins each pair of landmarks, relative to the pull of a voxel of the images.",
    )
    SetRigidMask, GetRigidMask = parameter(
        None,
        optional_image,
        "An image on the fixed grid. Each connected part of one nonzero value turns and shifts, and doesn't deform.",
    )
    SetPlan, GetPlan = parameter(
        None,
        plan_source,
        "An earlier report's `plan`, or its JSON file. It supplies whatever is not set here, and for the same scans "
        "the start too.",
    )
    SetChannelWeights, GetChannelWeights = parameter(
        weights("ChannelWeights", ()),
        weights,
        "One weight for each channel, where the scans are lists of images. If there are none, the channels count "
        "alike.",
    )
    SetHistogramMatching, GetHistogramMatching, HistogramMatchingOn, HistogramMatchingOff = flag(
        False,
        'Whether "ssd" matches eight quantiles of the intensities first, and not only the dark and the bright level.',
    )
    SetAlignAffinely, GetAlignAffinely, AlignAffinelyOn, AlignAffinelyOff = flag(
        False, "Whether an affine stage comes first. The result includes its map, and the report any doubts."
    )
    SetReportDoubts, GetReportDoubts, ReportDoubtsOn, ReportDoubtsOff = flag(
        False, "Whether to look for doubts even with no affine stage, which takes a trial registration or two."
    )

    def __init__(self) -> None:
        super().__init__()
        self._run = Run()
        self._history: list[tuple[int, float]] = []

    def SetFixedImage(self, image: Channels | Upstream) -> Self:
        """Set the fixed image for `Update`, or a filter whose output it is, and return the filter."""
        return self._set_input("FixedImage", image)

    def SetMovingImage(self, image: Channels | Upstream) -> Self:
        """Set the moving image for `Update`, or a filter whose output it is, and return the filter."""
        return self._set_input("MovingImage", image)

    def GetFixedImage(self) -> ImageResult:
        """Return what `SetFixedImage` was given, or None."""
        return self._input("FixedImage")

    def GetMovingImage(self) -> ImageResult:
        """Return what `SetMovingImage` was given, or None."""
        return self._input("MovingImage")

    def StopRegistration(self) -> None:
        """Stop after this iteration. `Execute` still returns a certified result."""
        self._run.stop_requested = True

    def GetStopConditionDescription(self) -> str:
        """Return a sentence that says why the last run ended."""
        return STOP_REASONS[self._run.stop_reason]

    def GetCurrentLevel(self) -> int:
        """Return the level of the pyramid that is being solved. 0 is the coarsest."""
        return self._run.level

    def GetElapsedIterations(self) -> int:
        """Return the iterations made on the current level. The report has the total."""
        return self._run.level_iterations

    def GetMetric(self) -> float:
        """Return the metric's mean before the last step. For "ssd" it is in the fixed image's units, squared."""
        return self._run.value * self._run.value_unit

    def GetRMSChange(self) -> float:
        """Return the last step's RMS length, in millimetres."""
        return self._run.rms_change

    def Execute(
        self, fixedImage: Channels, movingImage: Channels, initialDisplacementField: Image | Transform | None = None
    ) -> Any:
        """Register two scans. `GetReport` then gives a `RegistrationReport`.

        Args:
            fixedImage: A 2-D or 3-D scalar image, or a list of them as channels.
            movingImage: The same for the moving side, on any grid.
            initialDisplacementField: A field to start from, in place of InitialTransform. By default there is none.

        Returns:
            The certified map from fixed to moving points, with any initial or affine map included. It is a float64
            field on the fixed grid, or for the B-spline filter a `BSplineTransform`. A filter that is subscripted with
            one of itk's field types returns that type.

        Raises:
            InputError: The input can't be used, or the bounds and pins are proved impossible.
            CorrectionError: No certified result was found.
        """
        self._history, self._run = (
            [],
            Run(
                on_iteration=self._on_iteration,
                on_level=lambda: self._emit(sitk.sitkMultiResolutionIterationEvent),
                on_alignment=self._stage(0, 0.1),
                on_correction=self._stage(0.9, 0.99),
            ),
        )
        with self._running() as workers:
            earlier = self._earlier_plan()
            own = following(self, earlier) if earlier else self
            inputs = own._inputs(fixedImage, movingImage, initialDisplacementField, workers)
            request = own._request(inputs)
            toolkit, grid, is_cubic = inputs.toolkit, request.grid, own._is_cubic()
            holder = ToolkitHolder(toolkit, grid, is_cubic, self._field_type, request.solver.family)
            solution = register(request, own._choices(request, earlier), self._run, holder)
            result = holder.result(solution.whole)
            if self._field_type and not is_image(result):
                result = sampled_field(result, toolkit, grid, request.bounds, is_cubic, self._field_type)
            self._report = report_of(request, solution, self._run, self._history)
        return result

    def _solver(self, inputs: RegistrationInputs) -> Solver:
        return SOLVERS[self._method]()

    def _start(self, inputs: RegistrationInputs) -> tuple[Matrix, Start]:
        affine, rest = split_initial(inputs.initial, inputs.fixed.grid, inputs.workers)
        if rest is not None and SOLVERS[self._method].family:
            raise InputError(f"The method {self._method!r} gives a linear map, so its start must be linear too.")
        aligns, searches = self.GetAlignAffinely(), inputs.initial is None
        return affine, Start(aligns=aligns, searches=searches, displacement=rest, is_deformable=rest is not None)

    def _compares_images(self) -> bool:
        return True

    def _corrects_between_levels(self) -> bool:
        return False

    def _is_longitudinal(self) -> bool:
        return False

    def _counts_in_voxels(self) -> bool:
        return False

    def _asked_metric(self) -> str | None:
        """A plan overrules the filter's default."""
        return self.GetSimilarityMetric() if was_set(self, "SimilarityMetric") or not self.GetPlan() else None

    def _earlier_plan(self) -> Plan | None:
        plan = from_data(self.GetPlan()) if self.GetPlan() else None
        if plan and plan.method != self._method:
            raise InputError(f"The plan is for the method {plan.method!r}, and can't be followed by {self._method!r}.")
        return plan

    def _inputs(self, fixed: Channels, moving: Channels, initial: Any, workers: Workers) -> RegistrationInputs:
        if initial is not None and self.GetInitialTransform() is not None:
            raise InputError("Give an initial field or an initial transform, not both.")
        first = ScanInput.of(fixed, self.GetFixedMask(), "fixed", self._compares_images())
        size = first.grid.size
        require_memory(SOLVERS[self._method].voxel_bytes * math.prod(size), f"Registering to the size {size}")
        second = ScanInput.of(moving, self.GetMovingMask(), "moving", self._compares_images())
        initial = self.GetInitialTransform() if initial is None else initial
        return RegistrationInputs(first, second, initial, toolkit_of(channels_of(fixed)[0]), workers)

    def _request(self, inputs: RegistrationInputs) -> Request:
        grids, bounds = (inputs.fixed.grid, inputs.moving.grid), self._bounds_on(inputs.fixed.grid)
        pair = pair_of(inputs.fixed, inputs.moving, self.GetChannelWeights(), inputs.workers)
        (affine, start), solver = self._start(inputs), self._solver(inputs)
        if solver.family and self.GetStiffness() is not None:
            warn(f"A {solver.family} map has no stiffness to set, so that is left aside.")
        points, landmarks = (self.GetFixedLandmarks(), self.GetMovingLandmarks()), None
        if not self._compares_images() or any(each is not None for each in points):
            landmarks = Landmarks(*landmark_pairs(points, grids, self._compares_images()), self.GetLandmarkWeight())
        labels = labels_of((self.GetFixedLabels(), self.GetMovingLabels()), grids)
        if labels and not self._compares_images():
            raise InputError("With landmarks only, no labels are compared. Leave out the one or the other.")
        low, high = inputs.fixed.ranges[0]
        return Request(
            pair=replace(pair, affine=affine),
            grid=grids[0],
            solver=solver,
            start=start,
            labels=labels,
            landmarks=landmarks,
            bodies=bodies_of(self.GetRigidMask(), grids[0], solver.family),
            bounds=bounds,
            limits=self._limits(),
            compares_images=self._compares_images(),
            counts_in_voxels=self._counts_in_voxels(),
            matches_histograms=self.GetHistogramMatching(),
            corrects_between_levels=self._corrects_between_levels(),
            intensity_unit=high - low,
        )

    def _choices(self, request: Request, earlier: Plan | None) -> Choices:
        settings, inputs = settings_of(self)
        return Choices(
            method=self._method,
            metric=self._asked_metric(),
            stiffness=None if request.solver.family else self.GetStiffness(),
            longitudinal=self._is_longitudinal(),
            is_one_sided=bool(request.terms or request.start.is_deformable or request.corrects_between_levels),
            assesses=self.GetReportDoubts() or self.GetAlignAffinely(),
            earlier=earlier,
            settings=settings,
            inputs=inputs,
            fingerprint=request.fingerprint,
        )

    def _on_iteration(self, share: float) -> None:
        self._history.append((self._run.level, float(self.GetMetric())))
        self._emit(sitk.sitkIterationEvent)
        self._stage(0.1 * self.GetAlignAffinely(), 0.9)(share)
