"""Inverting and composing displacement fields."""

import math
from typing import Any

from sitktopo.adapters.objects import FieldInput, Image, toolkit_of
from sitktopo.adapters.transforms import TransformInput, is_field, spline_of
from sitktopo.correction.nearest import correct_in_place
from sitktopo.errors import InputError, warn
from sitktopo.field import Bounds, Field
from sitktopo.filters.base import Filter, default_threads
from sitktopo.filters.inputs import bounds_on, refuse_undefined
from sitktopo.filters.parameters import optional_image, parameter
from sitktopo.grid import coordinates
from sitktopo.jacobian.certificate import certify
from sitktopo.jacobian.regions import Limits
from sitktopo.mapping import Mapping
from sitktopo.report import InversionReport, TopologyReport, fields_of
from sitktopo.workers import Workers

NO_FOLD = Bounds.uniform(0)


class FieldInversionFilter(Filter[InversionReport]):
    """Solves for each node's preimage, then certifies the field that they make.

    ReferenceImage: the inverse's grid, normally the moving image. Without one it is the field's own.
    """

    SetReferenceImage, GetReferenceImage = parameter(None, optional_image)

    def Execute(self, field: Any) -> Any:
        """The inverse, of the input's type. That of a B-spline or a composite is a `DisplacementFieldTransform`."""
        with self._running() as workers:
            field = field if is_field(field) else _sampled_whole(field, workers)
            source, reference = FieldInput(field), self.GetReferenceImage()
            forward = source.field
            grid = forward.grid if reference is None else toolkit_of(reference).grid(reference)
            if not grid.same_dimension_as(forward.grid):
                raise InputError(
                    f"The reference and the field differ in dimension: sizes {grid.size} and {forward.grid.size}."
                )
            _refuse_unless_certified(forward, "field", workers)
            inverse, image = source.zeros(grid)
            mapping = Mapping(forward, workers)
            mapping.invert(inverse, self._stage(0, 0.6))
            solved = mapping.residual(inverse)
            correction = correct_in_place(inverse, NO_FOLD, workers, self._stage(0.7, 0.9))
            final = mapping.residual(inverse) if correction.nodes_moved else solved
            self._report = InversionReport(
                **fields_of(correction),
                solved_residual=solved.largest,
                max_residual=final.largest,
                rms_residual=final.rms,
                nodes_without_preimage=solved.nodes_without_preimage,
            )
        return source.in_kind(image)


def InvertField(field: Any, referenceImage: Image | None = None) -> Any:
    """The certified inverse of a certified field. `FieldInversionFilter` also reports the residual.

    >>> import SimpleITK as sitk
    >>> InvertField(sitk.Image([8, 8], sitk.sitkVectorFloat64) + 1)[4, 4]
    (-1.0, -1.0)
    """
    return FieldInversionFilter().SetReferenceImage(referenceImage).Execute(field)


def ComposeFields(outer: Any, inner: Any) -> Any:
    """The certified field of x -> outer(inner(x)), on `inner`'s grid and of its type.

    The order is that of `sitk.CompositeTransform([outer, inner])`.
    """
    second, first = FieldInput(outer).field, FieldInput(inner)
    if second.grid.dimension != first.field.grid.dimension:
        raise InputError(f"Can't compose a {second.grid.dimension}-D field with a {first.field.grid.dimension}-D one.")
    with Workers(default_threads()) as workers:
        _refuse_unless_certified(second, "outer field", workers)
        _refuse_unless_certified(first.field, "inner field", workers)
        composed, image = first.zeros(first.field.grid)
        Mapping(second, workers).compose(first.field, composed)
        report = correct_in_place(composed, NO_FOLD, workers)
    if report.nodes_moved:
        warn(
            f"Sampled on the grid, the composition folded. {report.nodes_moved:,} nodes were moved by up to "
            f"{report.max_change:.3g} mm to certify it."
        )
    return first.in_kind(image)


def sampled_field(transform: Any, like: Image, minimum: float | Image, maximum: float | Image) -> Image:
    """A B-spline as a field on an image's grid. That is interpolated linearly, so it needs a proof of its own."""
    toolkit = toolkit_of(like)
    grid = toolkit.grid(like)
    image = toolkit.zero_field(grid)
    field = Field(toolkit.array(image, writable=True), grid)
    with Workers(default_threads()) as workers:
        spline_of(transform).fill(field, workers)
        correct_in_place(field, bounds_on(grid, minimum, maximum), workers)
    return image


def _sampled_whole(transform: Any, workers: Workers) -> Any:
    source = TransformInput(transform)
    grid = source.composite.covering_grid()
    _refuse_folds(source.composite.certify(Limits(0.0, math.inf), workers), "transform")
    image, samples = source.toolkit.zero_field(grid), source.toolkit.sampled(transform, grid)
    field = Field(source.toolkit.array(image, writable=True), grid)
    field.vectors[...] = FieldInput(samples).field.vectors
    refuse_undefined(field, "transform")
    correct_in_place(field, NO_FOLD, workers)
    return source.toolkit.transform(image)


def _refuse_unless_certified(field: Field, name: str, workers: Workers) -> None:
    refuse_undefined(field, name)
    _refuse_folds(certify(field, NO_FOLD, workers).report, name)


def _refuse_folds(report: TopologyReport, name: str) -> None:
    if not report.certified:
        where = f", for one at {coordinates(report.witness.point)} mm" if report.witness else ""
        raise InputError(
            f"The {name} folds or collapses in {report.violating_cells + report.undecided_cells:,} cells{where}. "
            "Repair it first, with `sitktopo correct` or a correction filter."
        )
