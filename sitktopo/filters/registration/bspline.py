"""B-spline registration that is certified at every step."""

import numpy as np

from sitktopo.core.chain import Linear
from sitktopo.core.spline import ORDERS, Spline
from sitktopo.errors import InputError
from sitktopo.filters.common.parameters import (
    by_level,
    counts,
    flag,
    number_from,
    one_of,
    optional,
    parameter,
    per_axis,
    positive_number,
    whole_number,
)
from sitktopo.filters.registration.base import RegistrationFilter, RegistrationInputs
from sitktopo.jacobian.composite import Composite
from sitktopo.registration.domain import ImageDomain, Matrix
from sitktopo.registration.request import Start
from sitktopo.registration.solvers.bspline import SplineDescent
from sitktopo.registration.spline_domain import SplineDomain, refuse_uncertified_start
from sitktopo.toolkits.objects import is_image
from sitktopo.toolkits.transforms import TransformInput, as_transform

_DEFAULT = SplineDescent()


class BSplineTopologyRegistrationFilter(RegistrationFilter):
    """Register by a B-spline whose J is within the bounds, everywhere, after every move of every control point.

    It follows Noblet, Heinrich, Heitz and Armspach. `Execute` returns one `BSplineTransform`, with any affine alignment
    included. InitialTransform may be linear, or a certified B-spline along the fixed image's axes, perhaps followed by
    linear transforms. That spline's grid and order are then kept.

    Example:
        >>> import numpy as np, SimpleITK as sitk
        >>> y, x = np.indices((40, 40))
        >>> fixed, moving = (sitk.GetImageFromArray(np.exp(-((x - c) ** 2 + (y - 20) ** 2) / 50)) for c in (19, 21))
        >>> round(BSplineTopologyRegistrationFilter().Execute(fixed, moving).TransformPoint((15, 20))[0])
        17
    """

    _method = "bspline"

    SetOrder, GetOrder = parameter(
        3, one_of(*ORDERS), "The spline's degree: 3, which itk and Slicer read, or 2, or the paper's 1."
    )
    SetGridSpacing, GetGridSpacing = parameter(
        None,
        optional(per_axis(positive_number)),
        "The distance between the finest control points, in millimetres: one number, or one for each axis. The "
        "default is four voxels, and up to five in a large scan.",
    )
    SetMeshSize, GetMeshSize = parameter(
        None,
        optional(per_axis(whole_number(1))),
        "The finest grid's patches along each axis, in place of GridSpacing. The paper's level 5 is a mesh of 32.",
    )
    SetNumberOfLevels, GetNumberOfLevels = parameter(
        len(_DEFAULT.iterations),
        whole_number(1),
        "The most levels of the pyramid. Each halves the voxel size of the one before. The control grid is refined "
        "with it.",
    )
    SetNumberOfIterations, GetNumberOfIterations = parameter(
        _DEFAULT.iterations,
        counts(0),
        "The most sweeps of the control points: one number, or one for each level from coarse to fine.",
    )
    SetMaximumRMSError, GetMaximumRMSError = parameter(
        _DEFAULT.tolerance,
        number_from(0),
        "A level ends when the control points' RMS move is smaller, in that level's voxels.",
    )
    SetOptimizer, GetOptimizer = parameter(
        "levenberg-marquardt",
        one_of("levenberg-marquardt", "gradient-descent"),
        'How a control point\'s move is found: "levenberg-marquardt" or "gradient-descent".',
    )
    SetSymmetric, GetSymmetric, SymmetricOn, SymmetricOff = flag(
        False,
        'Whether "ssd" weighs each voxel by (1 + J) / 2, as in the paper\'s (5), so that neither image is favoured.',
    )
    SetBendingWeight, GetBendingWeight = parameter(
        _DEFAULT.bending,
        number_from(0),
        "The cost of the control points' squared second differences, relative to the metric's curvature over a "
        "patch. The paper has none.",
    )

    def _solver(self, inputs: RegistrationInputs) -> SplineDescent:
        metric = self._asked_metric() or (self.GetPlan() or {}).get("metric")
        if self.GetSymmetric() and metric != "ssd":
            raise InputError("The symmetric criterion weighs squared differences. Call SetSimilarityMetric('ssd').")
        grid, start = inputs.fixed.grid, self._initial_spline(inputs)[1]
        solver = SplineDescent(
            iterations=by_level(self.GetNumberOfIterations(), self.GetNumberOfLevels()),
            tolerance=self.GetMaximumRMSError(),
            bending=self.GetBendingWeight(),
            symmetric=self.GetSymmetric(),
            gradient_only=self.GetOptimizer() == "gradient-descent",
            order=self.GetOrder(),
            mesh=self.GetMeshSize(),
            grid_spacing=self.GetGridSpacing(),
            grid=grid,
            limits=self._limits(),
            start=start,
        )
        # A mesh or an order that can't be had should fail before the work, not after it.
        domain = SplineDomain(grid)
        first = (
            domain.local(start)
            if start
            else domain.zero_spline(solver.order, *solver.finest_grid(ImageDomain.of(grid)), 2**16)
        )
        as_transform(inputs.toolkit, domain.physical(first, np.eye(4)))
        return solver

    def _start(self, inputs: RegistrationInputs) -> tuple[Matrix, Start]:
        affine, spline = self._initial_spline(inputs)
        if spline is None:
            return super()._start(inputs)
        refuse_uncertified_start(TransformInput(inputs.initial).composite.certify(self._limits(), inputs.workers), True)
        return affine, Start(is_deformable=True)

    def _initial_spline(self, inputs: RegistrationInputs) -> tuple[Matrix, Spline | None]:
        """The spline to start from, if there is one, and the linear map that follows it."""
        if inputs.initial is None or (not is_image(inputs.initial) and inputs.initial.IsLinear()):
            return np.eye(4), None
        source = None if is_image(inputs.initial) else TransformInput(inputs.initial)
        spline, *after = source.parts if source else [None]
        linear = [part for part in after if isinstance(part, Linear)]
        if source is None or not isinstance(spline, Spline) or len(linear) < len(after):
            raise InputError(
                "A B-spline registration can start from a linear transform, a B-spline, or a B-spline followed by "
                "linear ones. For any other start, use the method 'fluid'."
            )
        count = inputs.fixed.grid.dimension
        if source.dimension != count:
            raise InputError(f"The initial transform is {source.dimension}-D, and the images are {count}-D.")
        affine, whole = np.eye(4), Composite(linear, count).lead_in
        affine[:count, :count], affine[:count, 3] = whole.matrix, whole.offset
        return affine, spline
