"""Inverting and composing displacement fields."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import SimpleITK as sitk

from sitktopo.core.field import Bounds, Field
from sitktopo.core.grid import Grid, coordinates
from sitktopo.core.workers import Workers
from sitktopo.correction.change import report_change
from sitktopo.correction.composite import correct_composite
from sitktopo.correction.final import correct_in_place
from sitktopo.errors import InputError, warn
from sitktopo.filters.common.base import Filter, default_threads
from sitktopo.filters.common.bounded import Interpolated
from sitktopo.filters.common.inputs import refuse_undefined
from sitktopo.filters.common.parameters import optional_image, parameter
from sitktopo.inversion import ExtrapolatedField
from sitktopo.jacobian.composite import Composite, certify_part
from sitktopo.jacobian.regions import Limits
from sitktopo.report import CorrectionReport, InversionReport, TopologyReport, certificate_of, fields_of
from sitktopo.toolkits.objects import FieldInput, Toolkit, toolkit_of
from sitktopo.toolkits.transforms import TransformInput, is_field, is_linear, spline_of, transform_of
from sitktopo.toolkits.types import Image, ImageOrTransform, ImageResult, Transform, TransformResult

NO_FOLD = Bounds.uniform(0)


class FieldInversionFilter(Interpolated, Filter[InversionReport]):
    """Invert a field by solving for each node's preimage, and certify the result for J > 0.

    `GetReport` gives an `InversionReport`, with the residual in millimetres.
    """

    SetReferenceImage, GetReferenceImage = parameter(
        None,
        optional_image,
        "The image on whose grid the inverse lies, normally the moving one. With None it is the field's own grid.",
    )

    def Execute(self, field: Image | Transform) -> Any:
        """Invert a field or a transform.

        Args:
            field: A certified field, or a linear, B-spline or composite transform.

        Returns:
            The inverse, of a field's own type. That of a linear transform is linear, and any other is a
            `DisplacementFieldTransform`.

        Raises:
            InputError: The input folds, or has undefined nodes.
        """
        with self._running() as workers:
            if is_linear(field):
                return self._inverse_of_linear(field, workers)
            cubic = self._is_cubic()
            field = field if is_field(field) else _sampled_whole(field, cubic, workers)
            source, reference = FieldInput(field, cubic), self.GetReferenceImage()
            forward = source.field
            grid = forward.grid if reference is None else toolkit_of(reference).grid(reference)
            if not grid.same_dimension_as(forward.grid):
                raise InputError(
                    f"The reference and the field differ in dimension: sizes {grid.size} and {forward.grid.size}."
                )
            given = _certified(forward, "field", workers)
            inverse, image = source.zeros(grid, self._field_type)
            mapping = ExtrapolatedField(forward, workers)
            mapping.invert(inverse, self._stage(0, 0.6))
            solved = mapping.residual(inverse)
            correction = self._unfold_inverse(inverse, mapping, given, workers)
            final = mapping.residual(inverse) if correction.nodes_moved else solved
            self._report = InversionReport(
                **fields_of(correction),
                solved_residual=solved.largest,
                max_residual=final.largest,
                rms_residual=final.rms,
                nodes_without_preimage=solved.nodes_without_preimage,
            )
        return source.in_kind(image)

    def _unfold_inverse(
        self, inverse: Field, forward: ExtrapolatedField, given: TopologyReport, workers: Workers
    ) -> CorrectionReport:
        before, on_round = certify_part(inverse, NO_FOLD, workers), self._stage(0.7, 0.9)
        folded = (before.linear or before).failing
        if not len(folded):
            return _unfold(inverse, [given], workers, on_round)
        exact = inverse.copy()
        forward.shorten_round_trips(inverse, folded)
        after = certificate_of(_unfold(inverse, [given], workers, on_round))
        return report_change(after, before.report, [(inverse, exact)], workers)

    def _inverse_of_linear(self, transform: Any, workers: Workers) -> Any:
        source, limits = TransformInput(transform), Limits(0.0, math.inf)
        if source.composite.linear_jacobian <= 0:
            raise InputError("The linear transform mirrors or flattens space, so it has no certified inverse.")
        forward = source.composite.lead_in
        inverse = forward.inverse()
        correction = correct_composite(Composite([inverse], source.dimension), limits, workers, lambda _: None)
        residual = math.hypot(*forward.after(inverse).offset)
        self._report = InversionReport(
            **fields_of(correction),
            solved_residual=residual,
            max_residual=residual,
            rms_residual=residual,
            nodes_without_preimage=0,
        )
        return transform_of([inverse]) if isinstance(transform, sitk.Transform) else transform.GetInverseTransform()


def InvertField(field: Image | Transform, referenceImage: Image | None = None, *, interpolator: str = "linear") -> Any:
    """Return the certified inverse of a field. `FieldInversionFilter` also reports the residual.

    Args:
        field: A certified field, or a linear, B-spline or composite transform.
        referenceImage: The image on whose grid the inverse lies, normally the moving one. The default is the field's
            own grid.
        interpolator: "linear", the default, for ITK and ANTs, or "cubic" for 3D Slicer.

    Returns:
        The inverse, of a field's own type. That of a linear transform is linear, and any other is a
        `DisplacementFieldTransform`.

    Example:
        >>> import SimpleITK as sitk
        >>> InvertField(sitk.Image([8, 8], sitk.sitkVectorFloat64) + 1)[4, 4]
        (-1.0, -1.0)
    """
    return inverted(field, referenceImage, interpolator)[0]


def inverted(
    forward: Image | Transform,
    reference: Image | None,
    interpolator: str,
    watch: Callable[[Filter[Any], str], AbstractContextManager[None]] = lambda process, title: nullcontext(),
) -> tuple[Any, FieldInversionFilter]:
    """The inverse on the reference's grid, and the filter that holds its report."""
    inversion = FieldInversionFilter().SetReferenceImage(reference).SetInterpolator(interpolator)
    with watch(inversion, "inverting"):
        return inversion.Execute(forward), inversion


def ComposeFields(outer: Image | Transform, inner: ImageOrTransform) -> ImageOrTransform:
    """Return the certified field of x -> outer(inner(x)).

    The order is that of `sitk.CompositeTransform([outer, inner])`. If the sampled composition folds, it is corrected,
    with a warning.

    Args:
        outer: The certified field that acts second. Beyond its grid it is continued with its affine part.
        inner: The certified field that acts first.

    Returns:
        A field of the inner one's type, on its grid.

    Example:
        >>> import SimpleITK as sitk
        >>> shift = sitk.Image([8, 8], sitk.sitkVectorFloat64) + 1
        >>> ComposeFields(shift, shift)[4, 4]
        (2.0, 2.0)
    """
    second, first = FieldInput(outer).field, FieldInput(inner)
    if second.grid.dimension != first.field.grid.dimension:
        raise InputError(f"Can't compose a {second.grid.dimension}-D field with a {first.field.grid.dimension}-D one.")
    with Workers(default_threads()) as workers:
        given = [_certified(second, "outer field", workers), _certified(first.field, "inner field", workers)]
        composed, image = first.zeros(first.field.grid)
        ExtrapolatedField(second, workers).compose(first.field, composed)
        report = _unfold(composed, given, workers)
    if report.nodes_moved:
        warn(
            f"Sampled on the grid, the composition folded. {report.nodes_moved:,} nodes were moved by up to "
            f"{report.max_change:.3g} mm to certify it."
        )
    for message in report.warnings:
        warn(message)
    return first.in_kind(image)


def sampled_field(
    transform: Transform, toolkit: Toolkit, grid: Grid, bounds: Bounds, cubic: bool, kind: type | None = None
) -> ImageResult:
    """A B-spline or a linear map as a field. That has an interpolation of its own, so it needs a proof of its own."""
    image = toolkit.zero_field(grid, kind)
    field = Field(toolkit.array(image, writable=True), grid, cubic)
    with Workers(default_threads()) as workers:
        if is_linear(transform):
            field.vectors[...] = FieldInput(toolkit.sampled(transform, grid)).field.vectors
        else:
            spline_of(transform).fill(field, workers)
        for message in correct_in_place(field, bounds, workers).warnings:
            warn(message)
    return image


def _sampled_whole(transform: Image | Transform, cubic: bool, workers: Workers) -> TransformResult:
    source = TransformInput(transform, cubic=cubic)
    grid = source.composite.covering_grid()
    report = source.composite.certify(Limits(0.0, math.inf), workers)
    _refuse_folds(report, "transform")
    image, samples = source.toolkit.zero_field(grid), source.toolkit.sampled(transform, grid)
    field = Field(source.toolkit.array(image, writable=True), grid, cubic)
    field.vectors[...] = FieldInput(samples).field.vectors
    refuse_undefined(field, "transform")
    correct_in_place(field, NO_FOLD, workers, unfolds_rim=False)
    return source.toolkit.transform(image)


def _unfold(
    field: Field, given: list[TopologyReport], workers: Workers, on_round: Callable[[float], None] = lambda _: None
) -> CorrectionReport:
    """Where an input's own rim folds, unfolding the result's would only make it less exact."""
    inherits_fold = any(report.rim and report.rim.folded_cells for report in given)
    return correct_in_place(field, NO_FOLD, workers, on_round, unfolds_rim=not inherits_fold)


def _certified(field: Field, name: str, workers: Workers) -> TopologyReport:
    refuse_undefined(field, name)
    report = certify_part(field, NO_FOLD, workers).report
    _refuse_folds(report, name)
    return report


def _refuse_folds(report: TopologyReport, name: str) -> None:
    if not report.certified:
        where = f", for one at {coordinates(report.witness.point)} mm" if report.witness else ""
        raise InputError(
            f"The {name} folds or collapses in {report.violating_cells + report.undecided_cells:,} cells{where}. "
            "Repair it first, with `sitktopo correct` or a correction filter."
        )
