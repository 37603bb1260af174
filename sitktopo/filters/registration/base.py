"""What every registration filter shares: the checks before a solver, and the certificate after it."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import SimpleITK as sitk

from sitktopo.core.field import Bounds
from sitktopo.core.machine import require_memory
from sitktopo.core.workers import Workers
from sitktopo.errors import InputError
from sitktopo.filters.common.base import Filter
from sitktopo.filters.common.bounded import Bounded, Interpolated
from sitktopo.filters.common.parameters import (
    flag,
    one_of,
    optional_image,
    parameter,
    transform_or_field,
    weights,
)
from sitktopo.filters.registration.scans import ScanInput, channels_of
from sitktopo.registration.coarse_to_fine import STOP_REASONS, Run
from sitktopo.registration.detail import needed_spacing
from sitktopo.registration.doubts import doubts_of
from sitktopo.registration.findings import Findings
from sitktopo.registration.intensities import BRIGHT, WHOLE_HISTOGRAM, match_intensities
from sitktopo.registration.level import Problem
from sitktopo.registration.metrics import METRICS
from sitktopo.registration.solvers import SOLVERS
from sitktopo.registration.trial import Trial, best_start
from sitktopo.report import CorrectionReport, RegistrationReport, fields_of
from sitktopo.toolkits.objects import Toolkit, toolkit_of
from sitktopo.toolkits.types import (
    Channels,
    Image,
    ImageResult,
    Transform,
    Upstream,
)


class RegistrationInputs(NamedTuple):
    """One run's inputs, checked."""

    fixed: ScanInput
    moving: ScanInput
    initial: Any
    bounds: Bounds
    toolkit: Toolkit
    workers: Workers


class RegistrationFilter(Bounded, Interpolated, Filter[RegistrationReport]):
    _method: str
    # The least that a run takes for each fixed voxel.
    _voxel_bytes = 60
    # Whether the scans are judged even with no affine stage. A filter that stands in for ITK's saves that time.
    _always_judges = False
    # Whether two contrasts overrule the default metric.
    _chooses_metric = False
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
    SetSimilarityMetric, GetSimilarityMetric = parameter(
        "ssd",
        one_of(*METRICS),
        '"ssd", "ncc" or "lncc" for one contrast, and "mind", "mi" or "ngf" for two. The default is "ssd" for spring '
        'demons, and otherwise "lncc".',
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

    def __init__(self) -> None:
        super().__init__()
        self.SetSimilarityMetric(SOLVERS[self._method].default_metric)
        self._run = Run()
        self._trial: Trial | None = None
        self._doubts: tuple[str, ...] = ()
        self._intensity_unit = 1.0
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
        return self._run.value * (self._intensity_unit**2 if METRICS[self.GetSimilarityMetric()].direct else 1)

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
        self._run = Run(self._on_iteration, lambda: self._emit(sitk.sitkMultiResolutionIterationEvent))
        self._history, self._trial, self._doubts = [], None, ()
        with self._running() as workers:
            initial = self.GetInitialTransform()
            if initialDisplacementField is not None:
                if initial is not None:
                    raise InputError("Give an initial field or an initial transform, not both.")
                initial = initialDisplacementField
            fixed = ScanInput.of(fixedImage, self.GetFixedMask(), "fixed", self._compares_images())
            require_memory(self._voxel_bytes * math.prod(fixed.grid.size), f"Registering to the size {fixed.grid.size}")
            inputs = RegistrationInputs(
                fixed,
                ScanInput.of(movingImage, self.GetMovingMask(), "moving", self._compares_images()),
                initial,
                self._bounds_on(fixed.grid),
                toolkit_of(channels_of(fixedImage)[0]),
                workers,
            )
            result, correction = self._register(inputs)
            self._report = RegistrationReport(
                **fields_of(replace(correction, warnings=correction.warnings + self._doubts)),
                doubts=self._doubts,
                method=self._method,
                metric=self.GetSimilarityMetric() if self._compares_images() else "landmarks",
                metric_value=self.GetMetric(),
                iterations=self._run.iterations,
                stop_reason=self._run.stop_reason,
                history=tuple(self._history),
            )
        return result

    def _register(self, inputs: RegistrationInputs) -> tuple[Any, CorrectionReport]:
        raise NotImplementedError

    def _compares_images(self) -> bool:
        return True

    def _problem(self, inputs: RegistrationInputs) -> Problem:
        fixed, moving = inputs.fixed, inputs.moving
        if not fixed.grid.same_dimension_as(moving.grid):
            raise InputError(
                f"The images differ in dimension: the fixed one has size {fixed.grid.size}, and the moving one "
                f"{moving.grid.size}. Register a slice to a slice, or a volume to a volume."
            )
        shares = self.GetChannelWeights() or (1.0,) * len(fixed.channels)
        if not len(fixed.channels) == len(moving.channels) == len(shares):
            raise InputError(
                f"The channels don't pair up: {len(fixed.channels)} fixed, {len(moving.channels)} moving, "
                f"and {len(shares)} weights."
            )
        metric = METRICS[self.GetSimilarityMetric()]
        low, high = fixed.ranges[0]
        self._intensity_unit = high - low
        return Problem(
            fixed.scan(),
            moving.scan(),
            np.eye(4),
            metric,
            tuple(share / sum(shares) for share in shares),
            inputs.workers,
        )

    def _counts_in_voxels(self) -> bool:
        """Whether the user has set a length in the scan's own voxels, which must then stay as they are."""
        return False

    def _reduced(self, problem: Problem) -> Problem:
        """Without voxels that are finer than the scans' detail."""
        spacing = needed_spacing(problem) if self._compares_images() and not self._counts_in_voxels() else 0
        return problem.resampled(spacing) if spacing > problem.fixed.domain.finest else problem

    def _aligned(self, problem: Problem, search: bool) -> Problem:
        """After the affine stage, if there is one. Equal images end the run here."""
        # Only mutual information would move them, by the bias of its histogram.
        if problem.is_solved():
            self._run.stop_reason = "identical"
        elif self.GetAlignAffinely():
            from sitktopo.registration.affine import align

            self._trial = best_start(problem, align(problem, search, self._stage(0, 0.1)))
            return self._trial.problem
        return problem

    def _matched(self, problem: Problem) -> Problem:
        """With its metric chosen and its intensities matched. The scans are also judged here."""
        if not self._compares_images():
            return problem
        if not problem.overlaps():
            raise InputError(
                "The images, or their masks, don't overlap in physical space. Check their origins and directions, "
                "give an initial transform, or let them be aligned affinely."
            )
        if self._trial or self._always_judges:
            problem, self._trial = self._judged(self._trial or Trial(problem)), None
        if not problem.metric.direct:
            return problem
        return match_intensities(problem, WHOLE_HISTOGRAM if self.GetHistogramMatching() else BRIGHT)

    def _judged(self, trial: Trial) -> Problem:
        problem = trial.problem
        contrasts_differ = not problem.metric.across_contrasts and trial.contrasts_differ
        if self._chooses_metric and contrasts_differ:
            self.SetSimilarityMetric("mind")
            problem = problem.measured_by(METRICS["mind"])
        if getattr(SOLVERS[self._method], "takes_findings", False):
            trial = trial.searched()
            findings = Findings(trial.stiffness(problem.metric), trial.start, self._chooses_metric, trial.fine_likeness)
            problem = replace(problem, findings=findings)
        self._doubts = doubts_of(trial, problem.metric, contrasts_differ)
        return problem

    def _on_iteration(self, share: float) -> None:
        self._history.append((self._run.level, float(self.GetMetric())))
        self._emit(sitk.sitkIterationEvent)
        self._stage(0.1 * self.GetAlignAffinely(), 0.9)(share)
