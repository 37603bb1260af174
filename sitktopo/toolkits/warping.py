"""Resampling images through transforms, with SimpleITK's interpolators."""

import re

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from sitktopo.core.grid import Grid
from sitktopo.errors import InputError
from sitktopo.toolkits.objects import is_image, toolkit_of
from sitktopo.toolkits.simple_itk import SimpleItk
from sitktopo.toolkits.types import Image, ImageResult

INTERPOLATORS = {
    "linear": sitk.sitkLinear,
    "cubic": sitk.sitkBSpline,
    "nearest": sitk.sitkNearestNeighbor,
    "labels": sitk.sitkLabelLinear,
}


def warp_image(image: sitk.Image, grid: Grid, transform: sitk.Transform, how: str, fill: float = 0.0) -> sitk.Image:
    """Blended integers come back as floats, so that nothing is cut off. `fill` is for what lies beyond the image."""
    if image.GetDimension() == 4 and grid.dimension == 3:
        return _warp_series(image, grid, transform, how, fill)
    if not image.GetDimension() == grid.dimension == transform.GetDimension():
        raise InputError(
            f"The dimensions differ: the image is {image.GetDimension()}-D, the reference "
            f"{grid.dimension}-D and the transform {transform.GetDimension()}-D."
        )
    if is_segmentation(image):
        return _warp_segmentation(image, grid, transform, how, fill)
    scalar, values = image.GetNumberOfComponentsPerPixel() == 1, SimpleItk().array(image)
    if not scalar and how == "labels":
        raise InputError("A label map must be a scalar image, and this one holds colours or vectors.")
    blends = how in ("linear", "cubic")
    kind = sitk.sitkFloat32 if blends and scalar and values.dtype.kind in "iu" else image.GetPixelID()
    if kind == image.GetPixelID() and values.dtype.kind in "iu":
        limits = np.iinfo(values.dtype)
        if not (limits.min <= fill <= limits.max and fill == int(fill)):
            raise InputError(f"The image holds {values.dtype}, which has no value {fill:g} to fill with.")
    geometry = grid.origin, grid.spacing, grid.direction

    def resampled(source: sitk.Image, how: str, outside: float) -> sitk.Image:
        return sitk.Resample(source, grid.size, transform, INTERPOLATORS[how], *geometry, outside, kind)

    if how != "cubic" or not scalar or np.isfinite(values).all():
        return resampled(image, how, fill)
    # A cubic's prefilter would carry one NaN through the whole image.
    undefined = ~np.isfinite(values)
    nearest = ndimage.distance_transform_edt(undefined, return_distances=False, return_indices=True)
    result = resampled(SimpleItk().image(values[tuple(nearest)], SimpleItk().grid(image)), how, fill)
    linear = SimpleItk().array(resampled(image, "linear", 0))
    np.copyto(SimpleItk().array(result, writable=True), linear, where=~np.isfinite(linear))
    return result


def _warp_series(series: sitk.Image, grid: Grid, transform: sitk.Transform, how: str, fill: float) -> sitk.Image:
    volumes = [warp_image(series[:, :, :, t], grid, transform, how, fill) for t in range(series.GetSize()[3])]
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
    vector = result.GetNumberOfComponentsPerPixel() > 1
    return toolkit_of(image).image(SimpleItk().array(result), SimpleItk().grid(result), vector)


def _as_simple_itk(image: Image) -> sitk.Image:
    if isinstance(image, sitk.Image):
        return image
    toolkit = toolkit_of(image)
    return SimpleItk().image(toolkit.array(image), toolkit.grid(image), image.GetNumberOfComponentsPerPixel() > 1)
