"""Beltrami-regularized registration."""

from dataclasses import replace

import numpy as np

from sitktopo.core.chain import as_spline
from sitktopo.core.field import Field
from sitktopo.core.spline import Array, Spline
from sitktopo.core.workers import Workers
from sitktopo.errors import InputError
from sitktopo.filters.common.parameters import (
    by_level,
    counts,
    flag,
    number_from,
    one_of,
    parameter,
    positive_number,
    whole_number,
)
from sitktopo.filters.registration.base import RegistrationInputs
from sitktopo.filters.registration.field_based import FieldRegistrationFilter, projection
from sitktopo.filters.registration.landmarks import landmark_pairs, landmark_source
from sitktopo.registration.coarse_to_fine import STOP_REASONS
from sitktopo.registration.displacements import as_field
from sitktopo.registration.domain import Matrix, Volume
from sitktopo.registration.energies.beltrami import Weights
from sitktopo.registration.energies.distortion import MEASURES
from sitktopo.registration.energies.landmarks import Landmarks, fit_affine, indices_of
from sitktopo.registration.level import Problem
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
    _voxel_bytes = 140

    SetFirstOrderWeight, GetFirstOrderWeight = parameter(
        _DEFAULT.weights.first_order,
        number_from(0),
        "The paper's alpha 1, the cost of stretching. It is relative to the stiffness of the images' edges, with "
        "lengths in voxels.",
    )
    SetSecondOrderWeight, GetSecondOrderWeight = parameter(
        _DEFAULT.weights.second_order,
        number_from(0),
        "The paper's alpha 2, the cost of bending. It is relative to the stiffness of the images' edges, with "
        "lengths in voxels.",
    )
    SetDistortionWeight, GetDistortionWeight = parameter(
        _DEFAULT.weights.distortion,
        number_from(0),
        "The paper's beta, the cost of conformal distortion. It is relative to the stiffness of the images' edges, "
        "with lengths in voxels.",
    )
    SetMeasure, GetMeasure = parameter(
        _DEFAULT.weights.measure,
        one_of(*MEASURES),
        'The distortion that is penalised: "beltrami" is the paper\'s (17), and "zc", "zco1" and "zco2" are its '
        "(11), (9) and (10).",
    )
    SetFixedLandmarks, GetFixedLandmarks = parameter(
        None,
        landmark_source,
        "Points of the fixed image in LPS millimetres, or a file of them from elastix, Slicer or a spreadsheet.",
    )
    SetMovingLandmarks, GetMovingLandmarks = parameter(
        None, landmark_source, "Their partners in the moving image, given likewise."
    )
    SetLandmarkWeight, GetLandmarkWeight = parameter(
        _DEFAULT.weights.landmark,
        positive_number,
        "The stiffness of the spring that joins each pair of landmarks, relative to that of the images' edges.",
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

    def __init__(self) -> None:
        super().__init__()
        self._pairs: tuple[Array, Array] | None = None

    def _compares_images(self) -> bool:
        return not self.GetLandmarksOnly()

    def _displace(self, inputs: RegistrationInputs) -> tuple[Matrix, Volume]:
        if not self.GetFirstOrderWeight() + self.GetSecondOrderWeight():
            raise InputError("FirstOrderWeight and SecondOrderWeight are both 0, which leaves the model ill-posed.")
        sources, self._pairs = (self.GetFixedLandmarks(), self.GetMovingLandmarks()), None
        if self.GetLandmarksOnly() or any(source is not None for source in sources):
            self._pairs = landmark_pairs(sources, (inputs.fixed.grid, inputs.moving.grid), self._compares_images())
        return super()._displace(inputs)

    def _aligned(self, problem: Problem, search: bool) -> Problem:
        if self._pairs is None:
            return super()._aligned(problem, search)
        if self.GetAlignAffinely() and search:
            problem = replace(problem, affine=fit_affine(problem.fixed.domain, *self._pairs))
        if self._compares_images() and not problem.is_solved():
            problem = super()._aligned(problem, search=False)
        return problem

    def _solve(self, problem: Problem, inputs: RegistrationInputs, affine: Matrix, start: Volume | None) -> Volume:
        solver = Beltrami(
            project=projection(inputs, affine, self._pairs[0] if self._pairs else None),
            iterations=by_level(self.GetNumberOfIterations(), self.GetNumberOfLevels()),
            tolerance=self.GetConvergenceTolerance(),
            weights=Weights(
                first_order=self.GetFirstOrderWeight(),
                second_order=self.GetSecondOrderWeight(),
                distortion=self.GetDistortionWeight(),
                measure=self.GetMeasure(),
                landmark=self.GetLandmarkWeight(),
            ),
            landmarks=self._pairs and _before(*self._pairs, problem, affine, start),
            use_images=self._compares_images(),
        )
        return solver.solve(problem, self._run)

    def _warnings(self, field: Field) -> tuple[str, ...]:
        reason, warnings = self._run.stop_reason, []
        if reason in ("iterations", "stalled"):
            warnings.append(
                f"The registration did not converge. {STOP_REASONS[reason]} The result is its last certified iterate."
            )
        if self._pairs:
            spline, (fixed, moving) = as_spline(field), self._pairs
            places = spline.places(fixed[:, : field.grid.dimension]).clip(0, spline.extent)
            gaps = np.linalg.norm(fixed + spline.sample(places, Workers()).moves - moving, axis=1)
            if gaps.max() > max(field.grid.spacing):
                warnings.append(
                    f"Landmark {gaps.argmax() + 1} is still {gaps.max():.3g} mm from its partner. Check the pair, "
                    "raise LandmarkWeight, or widen the bounds."
                )
        return tuple(warnings)


def _before(fixed: Array, moving: Array, problem: Problem, affine: Matrix, start: Volume | None) -> Landmarks:
    """The solver's displacement is followed by the start and the affine map, so its targets come before those."""
    domain = problem.fixed.domain
    targets = np.linalg.solve(affine[:3, :3], (moving - affine[:3, 3]).T).T
    if start is not None:
        local = Spline(as_field(domain, start), 1)
        indices = local.preimages(indices_of(domain, targets) * domain.spacing, problem.workers) / domain.spacing
        targets = indices @ domain.to_physical[:3, :3].T + domain.to_physical[:3, 3]
    return Landmarks(fixed, targets.astype(float))
