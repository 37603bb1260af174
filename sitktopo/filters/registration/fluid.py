"""The default method as a filter."""

from sitktopo.errors import InputError
from sitktopo.filters.common.parameters import by_level, counts, flag, number_from, parameter, whole_number
from sitktopo.filters.registration.base import RegistrationInputs, metric_parameter
from sitktopo.filters.registration.field_based import CorrectedRegistrationFilter
from sitktopo.registration.plan import Plan
from sitktopo.registration.request import Choices, Request
from sitktopo.registration.solvers.fluid import Fluid


class FluidRegistrationFilter(CorrectedRegistrationFilter):
    """Register by smoothed Gauss-Newton steps with momentum, then correct and certify the field.

    With `AlignAffinelyOn` it gives the field that `Register` does.

    Example:
        >>> import numpy as np, SimpleITK as sitk
        >>> y, x = np.indices((40, 40))
        >>> fixed, moving = (sitk.GetImageFromArray(np.exp(-((x - c) ** 2 + (y - 20) ** 2) / 50)) for c in (19, 21))
        >>> round(FluidRegistrationFilter().SetStiffness(0.5).Execute(fixed, moving)[15, 20][0])
        2
    """

    _method = "fluid"

    SetSimilarityMetric, GetSimilarityMetric = metric_parameter(None)
    SetNumberOfLevels, GetNumberOfLevels = parameter(
        len(Fluid.iterations),
        whole_number(1),
        "The most levels of the pyramid. Each halves the voxel size of the one before.",
    )
    SetNumberOfIterations, GetNumberOfIterations = parameter(
        Fluid.iterations, counts(0), "The most steps: one number, or one for each level from coarse to fine."
    )
    SetMaximumRMSError, GetMaximumRMSError = parameter(
        Fluid.tolerance, number_from(0), "A level ends when a step's RMS length is smaller, in that level's voxels."
    )
    SetLongitudinal, GetLongitudinal, LongitudinalOn, LongitudinalOff = flag(
        False,
        "Whether the scans are two visits of one subject, whose J is to measure change. Any affine stage is then "
        "rigid, both scans move halfway, and exchanging them gives the inverse.",
    )

    def _is_longitudinal(self) -> bool:
        return self.GetLongitudinal()

    def _choices(self, request: Request, earlier: Plan | None) -> Choices:
        choices = super()._choices(request, earlier)
        if choices.longitudinal and choices.is_one_sided:
            raise InputError(
                "A longitudinal registration treats both visits alike, so it takes no guiding labels, landmarks, rigid "
                "mask, deformable start or correction between levels. Leave out the one or the other."
            )
        return choices

    def _solver(self, inputs: RegistrationInputs) -> Fluid:
        iterations = by_level(self.GetNumberOfIterations(), self.GetNumberOfLevels())
        return Fluid(iterations=iterations, tolerance=self.GetMaximumRMSError())
