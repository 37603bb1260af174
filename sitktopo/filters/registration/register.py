"""Registration in one call."""

import math
import textwrap
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import SimpleITK as sitk

from sitktopo.core.chain import Linear
from sitktopo.core.claim import Claim
from sitktopo.errors import InputError, muted
from sitktopo.filters.common.inputs import bounds_on
from sitktopo.filters.common.parameters import one_of
from sitktopo.filters.inversion import inverted, sampled_field
from sitktopo.filters.registration.base import METRIC_USES, RegistrationFilter
from sitktopo.filters.registration.beltrami import BeltramiRegistrationFilter
from sitktopo.filters.registration.bspline import BSplineTopologyRegistrationFilter
from sitktopo.filters.registration.fluid import FluidRegistrationFilter
from sitktopo.filters.registration.replay import following, plan_source
from sitktopo.filters.registration.scans import channels_of
from sitktopo.filters.registration.spring_demons import SpringDemonsRegistrationFilter
from sitktopo.registration.plan_format import from_data
from sitktopo.registration.solvers import DEFAULT_METHOD, SOLVERS
from sitktopo.report import InversionReport, RegistrationReport
from sitktopo.toolkits.linear import linear_transform
from sitktopo.toolkits.objects import is_image, toolkit_of
from sitktopo.toolkits.transforms import is_linear
from sitktopo.toolkits.types import Channels, Image, ImageResult, Transform, TransformResult


class SolverFilter(RegistrationFilter):
    """Runs a solver that has no filter of its own, at its defaults."""

    def __init__(self, method: str) -> None:
        self._method = method
        super().__init__()


OWN_FILTERS = {
    kind._method: kind
    for kind in (
        FluidRegistrationFilter,
        BeltramiRegistrationFilter,
        BSplineTopologyRegistrationFilter,
        SpringDemonsRegistrationFilter,
    )
}


class RegistrationResult:
    """What `Register` returns. Each map is made when it is first asked for, and all are certified.

    Attributes:
        report: The `RegistrationReport`.
    """

    def __init__(self, result: Any, registration: RegistrationFilter, fixed: Image, moving: Image) -> None:
        self.report: RegistrationReport = registration.GetReport()
        self._claim = claim_of(registration)
        self._result, self._fixed, self._moving = result, fixed, moving

    @cached_property
    def field(self) -> ImageResult:
        """The whole map as a float64 field on the fixed grid, in LPS millimetres. A transform is sampled."""
        # sitk.DisplacementFieldTransform empties the image that it is given, so this is a second handle on the pixels.
        return sitk.Image(self._field) if isinstance(self._field, sitk.Image) else self._field

    @cached_property
    def _field(self) -> ImageResult:
        if is_image(self._result):
            return self._result
        toolkit = toolkit_of(self._fixed)
        grid = toolkit.grid(self._fixed)
        bounds = bounds_on(grid, self._claim.minimum, self._claim.maximum)
        return sampled_field(self._result, toolkit, grid, bounds, self._claim.interpolator == "cubic")

    @cached_property
    def transform(self) -> TransformResult:
        """The transform that resamples the moving image onto the fixed one.

        For "bspline" it is the spline, and for a linear method an Euler, a similarity or an affine transform.
        """
        toolkit = toolkit_of(self._result)
        return toolkit.transform(toolkit.copy(self._result)) if is_image(self._result) else toolkit.clone(self._result)

    @cached_property
    def linear(self) -> TransformResult:
        """The map's linear part: the affine transform that is nearest to it over the fixed scan's anatomy."""
        if is_linear(self._result):
            return self.transform
        rows = np.array(self.report.linear)
        return linear_transform(toolkit_of(self._fixed), Linear(rows[:, :-1], rows[:, -1]))

    @property
    def inverse(self) -> TransformResult:
        """The transform from moving to fixed points. It is a field on the moving grid, unless the map is linear."""
        return self._inversion[0]

    @property
    def inverse_report(self) -> InversionReport:
        """The inverse's `InversionReport`."""
        return self._inversion[1]

    @cached_property
    def _inversion(self) -> tuple[Any, InversionReport]:
        forward = self._result if is_linear(self._result) else self._field
        inverse, inversion = inverted(forward, self._moving, self._claim.interpolator or "linear")
        return toolkit_of(inverse).transform(inverse) if is_image(inverse) else inverse, inversion.GetReport()


def claim_of(registration: RegistrationFilter) -> Claim:
    """What its results are proved for, which its plan may have supplied."""
    with muted():
        return Claim.of(following(registration, from_data(plan)) if (plan := registration.GetPlan()) else registration)


def registration_filter(
    method: str | None, metric: str | None, affine: bool | None, plan: Any = None
) -> RegistrationFilter:
    """With `Register`'s defaults. What is None follows the plan, if there is one."""
    plan = plan_source("The plan", plan)
    method = one_of(*SOLVERS)("The method", (plan["method"] if plan else DEFAULT_METHOD) if method is None else method)
    registration = (OWN_FILTERS[method]() if method in OWN_FILTERS else SolverFilter(method)).SetPlan(plan)
    if affine is not None or not plan:
        registration.SetAlignAffinely(True if affine is None else affine)
    return registration.ReportDoubtsOn().SetSimilarityMetric(metric)


def as_longitudinal(registration: RegistrationFilter) -> RegistrationFilter:
    if not isinstance(registration, FluidRegistrationFilter):
        raise InputError("Only the method 'fluid' can treat two visits alike. Leave out the method, or longitudinal.")
    return registration.LongitudinalOn()


def set_unless_default(registration: RegistrationFilter, **values: Any) -> RegistrationFilter:
    """A value that is left at its default leaves room for a plan's."""
    for name, value in values.items():
        default = getattr(registration, f"Get{name}")()
        if value is not None and not (isinstance(value, type(default)) and value == default):
            getattr(registration, f"Set{name}")(value)
    return registration


def Register(
    fixed: Channels,
    moving: Channels,
    method: str | None = None,
    metric: str | None = None,
    affine: bool | None = None,
    *,
    longitudinal: bool = False,
    stiffness: float | None = None,
    fixedMask: Image | None = None,
    movingMask: Image | None = None,
    fixedLabels: Image | None = None,
    movingLabels: Image | None = None,
    fixedLandmarks: Any = None,
    movingLandmarks: Any = None,
    landmarkWeight: float | None = None,
    rigidMask: Image | None = None,
    initialTransform: Image | Transform | None = None,
    channelWeights: Sequence[float] = (),
    minimumJacobian: float | Image = 0.01,
    maximumJacobian: float | Image = math.inf,
    interpolator: str = "linear",
    plan: Any = None,
) -> RegistrationResult:
    """Align two scans as they come, affinely and then deformably, and certify the result.

    The certificate says that the map doesn't fold. It doesn't say that the alignment is right, so read
    `report.doubts` too.

    Args:
        fixed: A 2-D or 3-D scalar image, or a list of them as channels. A colour picture is taken as grey.
        moving: The same for the moving side, on any grid.
        method: {methods}. The default is "fluid".
        metric: {metrics}. By default it is chosen from the scans, and the report says which.
        affine: Whether an affine stage comes first. By default it does. A linear method then also tries far starts.
        longitudinal: Whether the scans are two visits of one subject, whose J is to measure change. The start is then
            rigid, both scans move halfway, and exchanging them gives the inverse. It needs the method "fluid".
        stiffness: From 0, the loosest, to 1, which smooths over an eighth of the anatomy. It means the same for every
            method and resolution. By default it is the method's own, or for "fluid" chosen from the scans.
        fixedMask: Only its nonzero voxels are compared. By default all are.
        movingMask: The same on the moving grid.
        fixedLabels: A label map on the fixed grid. The labels that both scans have guide the map.
        movingLabels: The same labels on the moving grid.
        fixedLandmarks: Points in LPS millimetres, one a row, or a file of them. The report gives each pair's miss.
        movingLandmarks: Their partners in the moving scan.
        landmarkWeight: How hard they pull. The default is 300.
        rigidMask: An image on the fixed grid. Each connected part of one nonzero value only turns and shifts.
        initialTransform: A linear one is where the affine stage begins, and any other replaces that stage.
        channelWeights: One weight for each channel. By default they count alike.
        minimumJacobian: J must stay above this number, or this image's values. The default is 0.01.
        maximumJacobian: J must stay below this number, or this image's values. By default there is no limit.
        interpolator: "linear", the default, for ITK and ANTs, or "cubic" for 3D Slicer. It holds for the inverse too.
        plan: An earlier `report.plan`, or its JSON file. It supplies every argument that is left at its default and is
            no image. For the same scans it repeats the run bit for bit, and for others a new start is found.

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
    registration = set_unless_default(
        registration_filter(method, metric, affine, plan),
        Stiffness=stiffness,
        FixedMask=fixedMask,
        MovingMask=movingMask,
        FixedLabels=fixedLabels,
        MovingLabels=movingLabels,
        FixedLandmarks=fixedLandmarks,
        MovingLandmarks=movingLandmarks,
        LandmarkWeight=landmarkWeight,
        RigidMask=rigidMask,
        InitialTransform=initialTransform,
        ChannelWeights=channelWeights,
        MinimumJacobian=minimumJacobian,
        MaximumJacobian=maximumJacobian,
        Interpolator=interpolator,
    )
    result = (as_longitudinal(registration) if longitudinal else registration).Execute(fixed, moving)
    return RegistrationResult(result, registration, channels_of(fixed)[0], channels_of(moving)[0])


def _listed(uses: str) -> str:
    return textwrap.fill(uses, 100, subsequent_indent=" " * 12)


METHOD_USES = "; ".join(f'"{name}" for {solver.suits}' for name, solver in SOLVERS.items())
Register.__doc__ = (Register.__doc__ or "").format(methods=_listed(METHOD_USES), metrics=_listed(METRIC_USES))
