"""B-spline registration that is certified at every step."""

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from sitktopo.core.chain import Linear
from sitktopo.core.field import Bounds
from sitktopo.core.spline import ORDERS, Array, Spline
from sitktopo.correction.composite import correct_composite
from sitktopo.errors import InputError
from sitktopo.filters.common.inputs import refuse_uncertified_start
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
from sitktopo.filters.inversion import sampled_field
from sitktopo.filters.registration.base import RegistrationFilter, RegistrationInputs
from sitktopo.filters.registration.scans import split_initial
from sitktopo.jacobian.composite import Composite
from sitktopo.jacobian.regions import Limits
from sitktopo.registration.domain import ImageDomain, Matrix
from sitktopo.registration.pyramid import level_spacings
from sitktopo.registration.solvers.bspline import SplineDescent
from sitktopo.registration.spline_domain import SplineDomain
from sitktopo.report import CorrectionReport
from sitktopo.toolkits.objects import is_image
from sitktopo.toolkits.transforms import TransformInput, as_transform, spline_of

_DEFAULT = SplineDescent()
# The default grid, in the fixed image's mean voxels. It widens where it would have more patches than this.
PATCH_VOXELS, MOST_PATCHES = (4, 5), 30_000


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
        "The cost of the control points' squared second differences, relative to the metric's stiffness over a "
        "patch. The paper has none.",
    )

    def _register(self, inputs: RegistrationInputs) -> tuple[Any, CorrectionReport]:
        if self.GetSymmetric() and self.GetSimilarityMetric() != "ssd":
            raise InputError("The symmetric criterion weighs squared differences. Call SetSimilarityMetric('ssd').")
        problem, domain = self._problem(inputs), SplineDomain(inputs.fixed.grid)
        problem, limits = self._reduced(problem), self._limits()
        iterations = by_level(self.GetNumberOfIterations(), self.GetNumberOfLevels())
        affine, start = self._start(inputs, limits)
        if start is None:
            spline, refinements = self._coarsest(domain, problem.fixed.domain, len(iterations))
        else:
            spline, refinements = domain.local(start), []
        # An order that the toolkit lacks should fail before the work, not after it.
        as_transform(inputs.toolkit, domain.physical(spline, affine))
        problem = replace(problem, affine=affine)
        if start is None:
            problem = self._aligned(problem, search=inputs.initial is None)
            whole = Composite([domain.physical(spline, problem.affine)], inputs.fixed.grid.dimension)
            refuse_uncertified_start(whole.certify(limits, inputs.workers), deformable=False)
        if self._run.stop_reason == "identical":
            for patches in refinements:
                spline = spline.refined(patches)
        else:
            problem, bounds_of = self._matched(problem), _own_bounds(domain, problem.affine, limits)
            spline = self._solver(iterations).solve(
                problem, self._run, domain.to_physical, spline, refinements, bounds_of
            )
        # The proof is of the numbers that the transform holds.
        spline = spline_of(as_transform(inputs.toolkit, domain.physical(spline, problem.affine)))
        report = correct_composite(
            Composite([spline], inputs.fixed.grid.dimension), limits, inputs.workers, lambda _: None
        )
        result = as_transform(inputs.toolkit, spline)
        if self._field_type:
            result = sampled_field(
                result, inputs.toolkit, inputs.fixed.grid, inputs.bounds, self._is_cubic(), self._field_type
            )
        return result, report

    def _solver(self, iterations: tuple[int, ...]) -> SplineDescent:
        return SplineDescent(
            iterations=iterations,
            tolerance=self.GetMaximumRMSError(),
            bending=self.GetBendingWeight(),
            symmetric=self.GetSymmetric(),
            gradient_only=self.GetOptimizer() == "gradient-descent",
        )

    def _start(self, inputs: RegistrationInputs, limits: Limits) -> tuple[Matrix, Spline | None]:
        if inputs.initial is None or (not is_image(inputs.initial) and inputs.initial.IsLinear()):
            return split_initial(inputs.initial, inputs.fixed.grid, inputs.workers)[0], None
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
        refuse_uncertified_start(source.composite.certify(limits, inputs.workers), deformable=True)
        affine, whole = np.eye(4), Composite(linear, count).lead_in
        affine[:count, :count], affine[:count, 3] = whole.matrix, whole.offset
        return affine, spline

    def _coarsest(
        self, domain: SplineDomain, voxel: ImageDomain, most_levels: int
    ) -> tuple[Spline, list[tuple[int, ...]]]:
        """The zero spline of the first level, and the later levels' patch counts."""
        grid, lengths = domain.grid, domain.lengths
        levels = len(level_spacings(voxel, most_levels))

        def on_long_axes(values: tuple[float, ...], name: str) -> Array:
            if 1 < len(values) < grid.dimension:
                raise InputError(f"{name} has {len(values)} values, and the images have {grid.dimension} axes.")
            return np.resize(values, 3)[grid.long_axes]

        if mesh := self.GetMeshSize():
            patches = on_long_axes(mesh, "MeshSize").astype(int)
            spacing = lengths / patches
        else:
            width = np.clip((voxel.voxels / MOST_PATCHES) ** (1 / voxel.dimension), *PATCH_VOXELS)
            default = np.maximum(width * voxel.unit, 2 * np.array(grid.spacing))
            spacing = on_long_axes(self.GetGridSpacing() or tuple(default), "GridSpacing")
            patches = np.ceil(np.minimum(lengths / spacing, 1e9) - 1e-9).astype(int)
        if (patches > ImageDomain.of(grid).size[: len(patches)]).any():
            raise InputError(
                f"A mesh of {tuple(patches.tolist())} patches is finer than the fixed image, of size {grid.size}. "
                "GridSpacing is in the image's physical units."
            )
        refinements = [tuple((-(-patches // 2**level)).tolist()) for level in reversed(range(levels - 1))]
        return domain.zero_spline(self.GetOrder(), spacing, patches, 2 ** (levels - 1)), refinements


def _own_bounds(domain: SplineDomain, affine: Matrix, limits: Limits) -> Callable[[Spline], Bounds]:
    """The bounds are on the whole map, and the solver's spline comes before the affine one."""
    scale = Fraction(np.linalg.det(affine))
    return lambda spline: limits.on(domain.physical(spline, np.eye(4))).divided(scale)
