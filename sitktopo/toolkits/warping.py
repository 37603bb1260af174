"""Resampling images through transforms, with SimpleITK's interpolators."""

import re
from itertools import repeat
from typing import Any

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from sitktopo.core.grid import Grid
from sitktopo.errors import InputError, warn
from sitktopo.toolkits.colour import rounded
from sitktopo.toolkits.contents import Note, is_calibrated, note_of, noted, notes_of
from sitktopo.toolkits.objects import is_image, toolkit_of
from sitktopo.toolkits.series import grid_of_frames
from sitktopo.toolkits.simple_itk import SimpleItk
from sitktopo.toolkits.tensors import COLUMNS, ROWS, turn_tensors
from sitktopo.toolkits.types import Image, ImageResult

INTERPOLATORS = {
    "linear": sitk.sitkLinear,
    "cubic": sitk.sitkBSpline,
    "nearest": sitk.sitkNearestNeighbor,
    "labels": sitk.sitkLabelLinear,
}
# Grids whose widths differ by this factor hardly count in one unit.
OTHER_UNITS = 100


def warp_image(image: sitk.Image, grid: Grid, transform: sitk.Transform, how: str, fill: float = 0.0) -> sitk.Image:
    """Blended integers come back as floats, so that nothing is cut off, but colours keep their type.

    Tensors are turned. `fill` is for what lies beyond the image.
    """
    check_dimensions(image, grid, transform)
    if is_calibrated(image):
        _warn_of_other_units(SimpleItk().grid(image), grid)
    return _warp(image, grid, transform, how, fill)


def check_dimensions(image: sitk.Image, grid: Grid, transform: sitk.Transform) -> None:
    is_series = image.GetDimension() == 4
    own = grid_of_frames(image, grid.dimension).dimension if is_series else image.GetDimension()
    if not own == grid.dimension == transform.GetDimension():
        raise InputError(
            f"The dimensions differ: the image is {own}-D{' with an axis of time' * is_series}, the reference "
            f"{grid.dimension}-D and the transform {transform.GetDimension()}-D."
        )


def _warn_of_other_units(own: Grid, grid: Grid) -> None:
    """Other programs often leave a microscope's numbers in microns or pixels."""
    widths = [max(np.multiply(each.size, each.spacing)[:2]) for each in (own, grid)]
    if max(widths) > OTHER_UNITS * min(widths):
        warn(
            f"By its voxel size the image is {widths[0]:.3g} mm wide, and the output's grid is {widths[1]:.3g} mm. "
            "If the reference or the transform counts in microns or pixels, give it in millimetres."
        )


def _warp(image: sitk.Image, grid: Grid, transform: sitk.Transform, how: str, fill: float) -> sitk.Image:
    kind = SimpleItk().array(image).dtype
    if image.GetDimension() == 4:
        result = _warp_series(image, grid, transform, how, fill)
    elif is_segmentation(image):
        result = _warp_segmentation(image, grid, transform, how, fill)
    elif image.GetNumberOfComponentsPerPixel() > 1:
        result = _warp_components(image, grid, transform, how, fill)
    else:
        result = _warp_scalars(image, grid, transform, how, fill)
    is_blended = SimpleItk().array(result).dtype != kind
    return noted(result, notes_of(image) | ({Note.blended: kind.name} if is_blended else {}))


def _check_fill(kind: np.dtype[Any], fill: float) -> None:
    if kind.kind in "iu" and not (np.iinfo(kind).min <= fill <= np.iinfo(kind).max and fill == int(fill)):
        raise InputError(f"The image holds {kind}, which has no value {fill:g} to fill with.")


def _warp_components(image: sitk.Image, grid: Grid, transform: sitk.Transform, how: str, fill: float) -> sitk.Image:
    values, own = SimpleItk().array(image), SimpleItk().grid(image)
    is_stack, holds_tensors = bool(note_of(image, Note.channels)), bool(note_of(image, Note.tensors))
    if how == "labels" and not is_stack:
        raise InputError("A label map must be a scalar image, and this one holds colours, vectors or tensors.")
    is_colour = values.dtype.kind in "iu" and not is_stack
    if is_colour:
        _check_fill(values.dtype, fill)
    # Beyond the image, tensors are spheres.
    fills = [*np.where(ROWS == COLUMNS, fill, 0).tolist(), 0.0] if holds_tensors else repeat(fill)
    parts = []
    for component, outside in zip(np.moveaxis(values, -1, 0), fills, strict=False):
        parts.append(SimpleItk().array(_warp_scalars(SimpleItk().image(component, own), grid, transform, how, outside)))
    joined = np.stack(parts, axis=-1)
    result = SimpleItk().image(rounded(joined, values.dtype) if is_colour else joined, grid, vector=True)
    if holds_tensors:
        turn_tensors(result, transform)
    return result


def _warp_scalars(image: sitk.Image, grid: Grid, transform: sitk.Transform, how: str, fill: float) -> sitk.Image:
    values = SimpleItk().array(image)
    kind = sitk.sitkFloat32 if how in ("linear", "cubic") and values.dtype.kind in "iu" else image.GetPixelID()
    if kind == image.GetPixelID():
        _check_fill(values.dtype, fill)
    geometry = grid.origin, grid.spacing, grid.direction

    def resampled(source: sitk.Image, how: str, outside: float) -> sitk.Image:
        return sitk.Resample(source, grid.size, transform, INTERPOLATORS[how], *geometry, outside, kind)

    if how != "cubic" or np.isfinite(values).all():
        return resampled(image, how, fill)
    # A cubic's prefilter would carry one NaN through the whole image.
    undefined = ~np.isfinite(values)
    nearest = ndimage.distance_transform_edt(undefined, return_distances=False, return_indices=True)
    result = resampled(SimpleItk().image(values[tuple(nearest)], SimpleItk().grid(image)), how, fill)
    linear = SimpleItk().array(resampled(image, "linear", 0))
    np.copyto(SimpleItk().array(result, writable=True), linear, where=~np.isfinite(linear))
    return result


def _warp_series(series: sitk.Image, grid: Grid, transform: sitk.Transform, how: str, fill: float) -> sitk.Image:
    own, values = grid_of_frames(series, grid.dimension), SimpleItk().array(series)
    frames = [
        _warp(noted(SimpleItk().image(frame, own, values.ndim > 4), notes_of(series)), grid, transform, how, fill)
        for frame in values
    ]
    volumes = frames if grid.dimension == 3 else [sitk.JoinSeries([frame]) for frame in frames]
    return sitk.JoinSeries(volumes, series.GetOrigin()[3], series.GetSpacing()[3])


def is_segmentation(image: sitk.Image) -> bool:
    """Whether it came from Slicer's .seg.nrrd."""
    return bool(image.HasMetaDataKey("Segment0_ID"))


def _warp_segmentation(image: sitk.Image, grid: Grid, transform: sitk.Transform, how: str, fill: float) -> sitk.Image:
    """Segments that overlap lie in layers of their own. Blending their numbers would make other segments."""
    how = how if how == "nearest" else "labels"
    values, own = SimpleItk().array(image).reshape(*image.GetSize()[::-1], -1), SimpleItk().grid(image)
    layers = [
        warp_image(SimpleItk().image(layer, own), grid, transform, how, fill) for layer in np.moveaxis(values, -1, 0)
    ]
    result = sitk.Compose(layers) if len(layers) > 1 else layers[0]
    # Slicer crops each segment to its extent.
    extents = {"Extent": " ".join(f"0 {n - 1}" for n in grid.size), "ReferenceImageExtentOffset": "0 0 0"}
    for key in image.GetMetaDataKeys():
        if key.startswith("Segment"):
            value = extents.get(key.partition("_")[2], image.GetMetaData(key))
            result.SetMetaData(key, re.sub(r"Reference image geometry\|[^&]*&", "", value))
    return result


def warped(image: Image, field: Image, how: str) -> ImageResult:
    """An image of either toolkit, pulled onto a field's grid. It comes back in its own kind."""
    if not is_image(image):
        raise InputError(f"Expected a SimpleITK or itk image to warp, not a {type(image).__name__}.")
    source, reference = (_as_simple_itk(each) for each in (image, field))
    result = warp_image(source, SimpleItk().grid(reference), SimpleItk().transform(sitk.Image(reference)), how)
    if isinstance(image, sitk.Image):
        return result
    vector = result.GetNumberOfComponentsPerPixel() > 1
    return toolkit_of(image).image(SimpleItk().array(result), SimpleItk().grid(result), vector)


def _as_simple_itk(image: Image) -> sitk.Image:
    if isinstance(image, sitk.Image):
        return image
    toolkit = toolkit_of(image)
    return SimpleItk().image(toolkit.array(image), toolkit.grid(image), image.GetNumberOfComponentsPerPixel() > 1)
