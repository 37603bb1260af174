"""Registration in one call."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import SimpleITK as sitk

from sitktopo.adapters.objects import Image, toolkit_of
from sitktopo.filters.mapping import FieldInversionFilter
from sitktopo.filters.parameters import one_of
from sitktopo.filters.registration import RegistrationFilter
from sitktopo.filters.scans import channels_of
from sitktopo.filters.spring_demons import SpringDemonsRegistrationFilter
from sitktopo.registration.coarse_to_fine import Run
from sitktopo.registration.fluid import Fluid
from sitktopo.registration.frame import Volume
from sitktopo.registration.level import Problem
from sitktopo.report import InversionReport, RegistrationReport


class FluidRegistrationFilter(RegistrationFilter):
    _method = "fluid"

    def __init__(self) -> None:
        super().__init__()
        self.SetSimilarityMetric("lncc")

    def _solve(self, problem: Problem, run: Run) -> Volume:
        return Fluid().solve(problem, run)


METHODS: dict[str, type[RegistrationFilter]] = {
    "fluid": FluidRegistrationFilter,
    "spring": SpringDemonsRegistrationFilter,
}


class RegistrationResult:
    """`field` lies on the fixed grid and maps into the moving image, the affine alignment included.

    `transform` and `inverse` are `DisplacementFieldTransform`s, made when first asked for. All are certified.
    """

    def __init__(self, field: Image, report: RegistrationReport, moving: Image) -> None:
        self.field, self.report, self._moving = field, report, moving
        # sitk.DisplacementFieldTransform empties the image that it is given, so keep a second handle on the pixels.
        self._field = sitk.Image(field) if isinstance(field, sitk.Image) else field

    @cached_property
    def transform(self) -> Any:
        """Fixed to moving points: what resamples the moving image onto the fixed one."""
        toolkit = toolkit_of(self._field)
        return toolkit.transform(toolkit.copy(self._field))

    @property
    def inverse(self) -> Any:
        """Moving to fixed points, on the moving grid."""
        return self._inversion[0]

    @property
    def inverse_report(self) -> InversionReport:
        return self._inversion[1]

    @cached_property
    def _inversion(self) -> tuple[Any, InversionReport]:
        inversion = FieldInversionFilter().SetReferenceImage(self._moving)
        return toolkit_of(self._field).transform(inversion.Execute(self._field)), inversion.GetReport()


def registration_filter(method: str, metric: str | None, affine: bool) -> RegistrationFilter:
    registration = METHODS[one_of(*METHODS)("The method", method)]().SetAlignAffinely(affine)
    return registration if metric is None else registration.SetSimilarityMetric(metric)


def Register(
    fixed: Any,
    moving: Any,
    method: str = "fluid",
    metric: str | None = None,
    affine: bool = True,
    *,
    fixedMask: Image | None = None,
    movingMask: Image | None = None,
    initialTransform: Any = None,
    channelWeights: Sequence[float] = (),
    minimumJacobian: float | Image = 0.01,
    maximumJacobian: float | Image = math.inf,
) -> RegistrationResult:
    """Align two scans as they come, affinely and then deformably, and certify the result.

    method: "fluid" or "spring".
    metric: "lncc" (fluid's default), "ssd" (spring's), "ncc", "ngf", or "mi" for different contrasts.
    fixed, moving: images, or lists of them as channels.
    initialTransform: a linear one is the affine stage's start; any other replaces that stage.
    """
    registration = registration_filter(method, metric, affine)
    registration.SetFixedMask(fixedMask).SetMovingMask(movingMask).SetChannelWeights(channelWeights)
    registration.SetMinimumJacobian(minimumJacobian).SetMaximumJacobian(maximumJacobian)
    field = registration.SetInitialTransform(initialTransform).Execute(fixed, moving)
    return RegistrationResult(field, registration.GetReport(), channels_of(moving)[0])
