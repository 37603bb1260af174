"""Registration in one call."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import SimpleITK as sitk

from sitktopo.filters.common.inputs import bounds_on
from sitktopo.filters.common.parameters import one_of
from sitktopo.filters.inversion import inverted, sampled_field
from sitktopo.filters.registration.base import RegistrationFilter
from sitktopo.filters.registration.beltrami import BeltramiRegistrationFilter
from sitktopo.filters.registration.bspline import BSplineTopologyRegistrationFilter
from sitktopo.filters.registration.field_based import CorrectedRegistrationFilter
from sitktopo.filters.registration.scans import channels_of
from sitktopo.filters.registration.spring_demons import SpringDemonsRegistrationFilter
from sitktopo.registration.coarse_to_fine import Run
from sitktopo.registration.domain import Volume
from sitktopo.registration.level import Problem
from sitktopo.registration.solvers import SOLVERS
from sitktopo.report import InversionReport, RegistrationReport
from sitktopo.toolkits.objects import is_image, toolkit_of
from sitktopo.toolkits.types import Channels, Image, ImageResult, Transform, TransformResult


class SolverFilter(CorrectedRegistrationFilter):
    """Runs a solver that has no filter of its own, at its defaults."""

    def __init__(self, method: str) -> None:
        self._method = method
        super().__init__()

    def _solver(self, problem: Problem) -> Callable[[Problem, Run], Volume]:
        return SOLVERS[self._method]().solve


OWN_FILTERS = {
    kind._method: kind
    for kind in (BeltramiRegistrationFilter, BSplineTopologyRegistrationFilter, SpringDemonsRegistrationFilter)
}


class RegistrationResult:
    """What `Register` returns. Each map is made when it is first asked for, and all are certified.

    Attributes:
        report: The `RegistrationReport`.
    """

    def __init__(self, result: Any, registration: RegistrationFilter, fixed: Image, moving: Image) -> None:
        self.report: RegistrationReport = registration.GetReport()
        self._bounds = registration.GetMinimumJacobian(), registration.GetMaximumJacobian()
        self._interpolator = registration.GetInterpolator()
        self._result, self._fixed, self._moving = result, fixed, moving

    @cached_property
    def field(self) -> ImageResult:
        """The whole map as a float64 field on the fixed grid, in LPS millimetres. A B-spline is sampled."""
        # sitk.DisplacementFieldTransform empties the image that it is given, so this is a second handle on the pixels.
        return sitk.Image(self._field) if isinstance(self._field, sitk.Image) else self._field

    @cached_property
    def _field(self) -> ImageResult:
        if is_image(self._result):
            return self._result
        toolkit = toolkit_of(self._fixed)
        grid = toolkit.grid(self._fixed)
        return sampled_field(self._result, toolkit, grid, bounds_on(grid, *self._bounds), self._interpolator == "cubic")

    @cached_property
    def transform(self) -> TransformResult:
        """The transform that resamples the moving image onto the fixed one. For "bspline" it is the spline."""
        toolkit = toolkit_of(self._result)
        return toolkit.transform(toolkit.copy(self._result)) if is_image(self._result) else toolkit.clone(self._result)

    @property
    def inverse(self) -> TransformResult:
        """The `DisplacementFieldTransform` from moving to fixed points, on the moving grid."""
        return self._inversion[0]

    @property
    def inverse_report(self) -> InversionReport:
        """The inverse's `InversionReport`."""
        return self._inversion[1]

    @cached_property
    def _inversion(self) -> tuple[Any, InversionReport]:
        inverse, inversion = inverted(self._field, self._moving, self._interpolator)
        return toolkit_of(self._field).transform(inverse), inversion.GetReport()


def registration_filter(method: str, metric: str | None, affine: bool) -> RegistrationFilter:
    own = OWN_FILTERS.get(one_of(*SOLVERS)("The method", method))
    registration = (own() if own else SolverFilter(method)).SetAlignAffinely(affine)
    registration._always_judges, registration._chooses_metric = True, metric is None
    return registration if metric is None else registration.SetSimilarityMetric(metric)


def Register(
    fixed: Channels,
    moving: Channels,
    method: str = "fluid",
    metric: str | None = None,
    affine: bool = True,
    *,
    fixedMask: Image | None = None,
    movingMask: Image | None = None,
    initialTransform: Image | Transform | None = None,
    channelWeights: Sequence[float] = (),
    minimumJacobian: float | Image = 0.01,
    maximumJacobian: float | Image = math.inf,
    interpolator: str = "linear",
) -> RegistrationResult:
    """Align two scans as they come, affinely and then deformably, and certify the result.

    The certificate says that the map doesn't fold. It doesn't say that the alignment is right, so read
    `report.doubts` too.

    Args:
        fixed: A 2-D or 3-D scalar image, or a list of them as channels. A colour picture is taken as grey.
        moving: The same for the moving side, on any grid.
        method: "fluid", the default, or "spring", "bspline" or "beltrami".
        metric: "lncc", "ssd", "ncc", "ngf", "mi" or "mind". By default it is "mind" where the scans seem to differ in
            contrast, and otherwise "lncc", or "ssd" for "spring". The report says which.
        affine: Whether an affine stage comes first. By default it does.
        fixedMask: Only its nonzero voxels are compared. By default all are.
        movingMask: The same on the moving grid.
        initialTransform: A linear one is where the affine stage begins, and any other replaces that stage.
        channelWeights: One weight for each channel. By default they count alike.
        minimumJacobian: J must stay above this number, or this image's values. The default is 0.01.
        maximumJacobian: J must stay below this number, or this image's values. By default there is no limit.
        interpolator: "linear", the default, for ITK and ANTs, or "cubic" for 3D Slicer. It holds for the inverse too.

    Returns:
        A `RegistrationResult`.

    Raises:
        InputError: The input can't be used, or the bounds and pins are proved impossible.
        CorrectionError: No certified result was found.

    Example:
        >>> import numpy as np, SimpleITK as sitk
        >>> y, x = np.indices((40, 40))
        >>> fixed, moving = (sitk.GetImageFromArray(np.exp(-((x - c) ** 2 + (y - 20) ** 2) / 50)) for c in (19, 21))
        >>> result = Register(fixed, moving)
        >>> result.report.certified, round(result.transform.TransformPoint((19, 20))[0])
        (True, 21)
    """
    registration = registration_filter(method, metric, affine)
    registration.SetFixedMask(fixedMask).SetMovingMask(movingMask).SetChannelWeights(channelWeights)
    registration.SetMinimumJacobian(minimumJacobian).SetMaximumJacobian(maximumJacobian).SetInterpolator(interpolator)
    result = registration.SetInitialTransform(initialTransform).Execute(fixed, moving)
    return RegistrationResult(result, registration, channels_of(fixed)[0], channels_of(moving)[0])
