"""Beltrami-regularized registration."""

from sitktopo.errors import InputError
from sitktopo.filters.common.parameters import (
    by_level,
    counts,
    flag,
    number_from,
    one_of,
    parameter,
    whole_number,
)
from sitktopo.filters.registration.base import RegistrationInputs
from sitktopo.filters.registration.field_based import FieldRegistrationFilter
from sitktopo.registration.energies.beltrami import Weights
from sitktopo.registration.energies.distortion import MEASURES
from sitktopo.registration.solvers.beltrami import Beltrami

_DEFAULT = Beltrami()


class BeltramiRegistrationFilter(FieldRegistrationFilter):
    """Register with a penalty on roughness and conformal distortion, keeping every iterate within the bounds.

    It is model (22) of "Topology-preserving image registration with novel multi-dimensional Beltrami regularization",
    and suits large deformations and landmarks.

    Example:
        >>> import SimpleITK as sitk
        >>> grid = sitk.Image([32, 32], sitk.sitkUInt8)
        >>> warp = BeltramiRegistrationFilter().LandmarksOnlyOn()
        >>> warp = warp.SetFixedLandmarks([(8, 8), (20, 20)]).SetMovingLandmarks([(8, 8), (24, 20)])
        >>> field = warp.Execute(grid, grid)
        >>> round(field[20, 20][0], 1)
        4.0
    """

    _method = "beltrami"

    SetFirstOrderWeight, GetFirstOrderWeight = parameter(
        _DEFAULT.weights.first_order,
        number_from(0),
        "The paper's alpha 1, the cost of stretching. It is relative to the curvature of the images' edges, with "
        "lengths in voxels.",
    )
    SetSecondOrderWeight, GetSecondOrderWeight = parameter(
        _DEFAULT.weights.second_order,
        number_from(0),
        "The paper's alpha 2, the cost of bending. It is relative to the curvature of the images' edges, with "
        "lengths in voxels.",
    )
    SetDistortionWeight, GetDistortionWeight = parameter(
        _DEFAULT.weights.distortion,
        number_from(0),
        "The paper's beta, the cost of conformal distortion. It is relative to the curvature of the images' edges, "
        "with lengths in voxels.",
    )
    SetMeasure, GetMeasure = parameter(
        _DEFAULT.weights.measure,
        one_of(*MEASURES),
        'The distortion that is penalised: "beltrami" is the paper\'s (17), and "zc", "zco1" and "zco2" are its '
        "(11), (9) and (10).",
    )
    SetLandmarksOnly, GetLandmarksOnly, LandmarksOnlyOn, LandmarksOnlyOff = flag(
        False, "Whether to ignore the intensities, as in the paper's (7). The images then give only their grids."
    )
    SetNumberOfLevels, GetNumberOfLevels = parameter(
        len(_DEFAULT.iterations),
        whole_number(1),
        "The most levels of the pyramid. Each halves the voxel size of the one before.",
    )
    SetNumberOfIterations, GetNumberOfIterations = parameter(
        _DEFAULT.iterations[:1],
        counts(0),
        "The most Gauss-Newton steps: one number, or one for each level from coarse to fine.",
    )
    SetConvergenceTolerance, GetConvergenceTolerance = parameter(
        _DEFAULT.tolerance,
        number_from(0),
        "A level ends when a step gains less than this share of the level's gain, or of the energy left. Below 4 "
        "million voxels it shrinks with the root of their number.",
    )

    def _compares_images(self) -> bool:
        return not self.GetLandmarksOnly()

    def _solver(self, inputs: RegistrationInputs) -> Beltrami:
        if not self.GetFirstOrderWeight() + self.GetSecondOrderWeight():
            raise InputError("FirstOrderWeight and SecondOrderWeight are both 0, which leaves the model ill-posed.")
        return Beltrami(
            iterations=by_level(self.GetNumberOfIterations(), self.GetNumberOfLevels()),
            tolerance=self.GetConvergenceTolerance(),
            weights=Weights(
                first_order=self.GetFirstOrderWeight(),
                second_order=self.GetSecondOrderWeight(),
                distortion=self.GetDistortionWeight(),
                measure=self.GetMeasure(),
            ),
            use_images=self._compares_images(),
        )
