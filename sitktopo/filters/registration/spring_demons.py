"""Spring-regularized demons, with the interface of SimpleITK's demons filters."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from sitktopo.filters.common.parameters import (
    by_level,
    counts,
    flag,
    number_from,
    one_of,
    parameter,
    was_set,
    whole_number,
    widths,
)
from sitktopo.filters.registration.base import RegistrationInputs, metric_parameter
from sitktopo.filters.registration.demons_interface import DemonsInterface
from sitktopo.registration.solvers.spring import SWEEP_WIDTH, SpringDemons, itk_variance

_DEFAULT = SpringDemons()


def _count_or_counts(name: str, value: Any) -> Any:
    """One number stays a number, as SimpleITK's getter gives it."""
    return (counts if np.ndim(value) else whole_number)(0)(name, value)


class SpringDemonsRegistrationFilter(DemonsInterface):
    """Register by demons whose field is smoothed by springs on the deformed mesh, then corrected and certified.

    It follows Lin, Ruan, Qiu and Guo. It has every method of `sitk.DiffeomorphicDemonsRegistrationFilter`, and the
    accessors of itk's demons, so it can take their place in a script. Unlike them it has a pyramid of its own.

    Example:
        >>> import numpy as np, SimpleITK as sitk
        >>> y, x = np.indices((40, 40))
        >>> fixed, moving = (sitk.GetImageFromArray(np.exp(-((x - c) ** 2 + (y - 20) ** 2) / 50)) for c in (19, 21))
        >>> round(SpringDemonsRegistrationFilter().Execute(fixed, moving)[15, 20][0])
        2
    """

    _method = "spring"

    # SimpleITK's values. The moving image's own gradient at the mapped point is taken as the warped image's.
    Symmetric, Fixed, WarpedMoving, MappedMoving = range(4)

    SetSimilarityMetric, GetSimilarityMetric = metric_parameter(_DEFAULT.default_metric)
    SetNumberOfLevels, GetNumberOfLevels = parameter(
        len(_DEFAULT.iterations),
        whole_number(1),
        "The most levels of the pyramid. Each halves the voxel size of the one before.",
    )
    SetNumberOfIterations, GetNumberOfIterations = parameter(
        _DEFAULT.iterations[0],
        _count_or_counts,
        "The iterations on each level: one number, or one for each from coarse to fine. The paper uses 10.",
    )
    SetMaximumRMSError, GetMaximumRMSError = parameter(
        _DEFAULT.tolerance,
        number_from(0),
        "The finest level ends when `GetRMSChange` is smaller, in millimetres, and a coarser one in proportion to "
        "its voxels. The default is 0.001 voxel, whatever the spacing.",
    )
    SetStrategy, GetStrategy = parameter(
        _DEFAULT.strategy,
        one_of("S1", "S2", "S3"),
        'The paper\'s strategies. "S1" is one pass. "S2" also relaxes the springs around folds. "S3" also registers '
        "again from the updated template, and composes the fields.",
    )
    SetScheme, GetScheme = parameter(
        "composed",
        one_of("composed", "paper"),
        'With "composed", each step is composed with the field, and the springs smooth as much as ITK\'s demons do at '
        'the same StandardDeviations. With "paper", steps are added, and a deviation of 0.7 is one whole sweep.',
    )
    SetMaximumTemplateUpdates, GetMaximumTemplateUpdates = parameter(
        _DEFAULT.template_updates, whole_number(0), 'How often "S3" registers again at most.'
    )
    SetCorrelationAlpha, GetCorrelationAlpha = parameter(
        _DEFAULT.alpha, number_from(1), 'The paper\'s alpha in (18), which sets the correlation at which "S3" stops.'
    )
    SetUseGradientType, GetUseGradientType = parameter(
        Symmetric,
        one_of(Symmetric, Fixed, WarpedMoving, MappedMoving),
        "Whose gradient gives the force: `Symmetric` (0), `Fixed` (1) as in the paper's (7), or `WarpedMoving` (2) "
        'and `MappedMoving` (3), which act alike. Metrics other than "ssd" always use the moving image\'s.',
    )
    SetMaximumUpdateStepLength, GetMaximumUpdateStepLength = parameter(
        _DEFAULT.longest_step,
        number_from(0),
        "The longest step, in voxels. 0.5 gives the paper's (7), and 0 lifts the limit.",
    )
    SetIntensityDifferenceThreshold, GetIntensityDifferenceThreshold = parameter(
        0.0, number_from(0), "Smaller differences exert no force. It is in the fixed image's units."
    )
    SetStandardDeviations, GetStandardDeviations = parameter(
        widths("The default", SWEEP_WIDTH),
        widths,
        "How strongly the springs smooth, as the width in voxels of ITK's Gaussian that smooths as much. It is one "
        "number, or one for each axis, whose variances are then averaged.",
    )
    (
        SetSmoothDisplacementField,
        GetSmoothDisplacementField,
        SmoothDisplacementFieldOn,
        SmoothDisplacementFieldOff,
    ) = flag(True, "Whether the springs smooth the field after each step.")
    SetUpdateFieldStandardDeviations, GetUpdateFieldStandardDeviations = parameter(
        widths("The default", 1.0),
        widths,
        "The width in voxels of the Gaussian that smooths each step: one number, or one for each axis.",
    )
    SetSmoothUpdateField, GetSmoothUpdateField, SmoothUpdateFieldOn, SmoothUpdateFieldOff = flag(
        False, "Whether each step is smoothed before it is added."
    )

    def SetUseMovingImageGradient(self, value: bool) -> Self:
        """As in ITK's classic demons: set UseGradientType to `MappedMoving`, or with False to `Fixed`."""
        return self.SetUseGradientType(self.MappedMoving if value else self.Fixed)

    def GetUseMovingImageGradient(self) -> bool:
        """Whether UseGradientType takes the moving image's gradient alone."""
        return self.GetUseGradientType() in (self.WarpedMoving, self.MappedMoving)

    def UseMovingImageGradientOn(self) -> Self:
        """Set UseGradientType to `MappedMoving`."""
        return self.SetUseMovingImageGradient(True)

    def UseMovingImageGradientOff(self) -> Self:
        """Set UseGradientType to `Fixed`."""
        return self.SetUseMovingImageGradient(False)

    def _counts_in_voxels(self) -> bool:
        return any(was_set(self, name) for name in ("StandardDeviations", "UpdateFieldStandardDeviations"))

    def _solver(self, inputs: RegistrationInputs) -> SpringDemons:
        low, high = inputs.fixed.ranges[0]
        sigmas = _per_axis(self.GetStandardDeviations())[: len(inputs.fixed.grid.long_axes)]
        composes, kernel = self.GetScheme() == "composed", (self.GetMaximumError(), self.GetMaximumKernelWidth())
        variance = np.mean([itk_variance(sigma, *kernel) if composes else sigma**2 for sigma in sigmas])
        solver = SpringDemons(
            iterations=by_level(tuple(np.ravel(self.GetNumberOfIterations()).tolist()), self.GetNumberOfLevels()),
            tolerance=self.GetMaximumRMSError(),
            # A default in millimetres would not suit every image's unit.
            tolerance_is_physical=was_set(self, "MaximumRMSError"),
            strategy=self.GetStrategy(),
            template_updates=self.GetMaximumTemplateUpdates(),
            alpha=self.GetCorrelationAlpha(),
            sweeps=float(variance) / SWEEP_WIDTH**2 if self.GetSmoothDisplacementField() else 0.0,
            composes=composes,
            # As in ITK, 0 lifts the limit.
            longest_step=self.GetMaximumUpdateStepLength() or math.inf,
            fixed_share={self.Symmetric: 0.5, self.Fixed: 1.0}.get(self.GetUseGradientType(), 0.0),
            threshold=self.GetIntensityDifferenceThreshold() / (high - low),
        )
        if self.GetSmoothUpdateField():
            solver = replace(solver, step_smoothing=_per_axis(self.GetUpdateFieldStandardDeviations()))
        return solver


def _per_axis(values: float | Sequence[float]) -> tuple[float, ...]:
    return tuple(np.resize(values, 3).tolist())
