"""SimpleITK's images and transforms as arrays on grids."""

import math
from typing import Any

import numpy as np
import SimpleITK as sitk
from numpy.typing import NDArray

from sitktopo.adapters.buffers import kept_alive
from sitktopo.grid import Grid
from sitktopo.machine import require_memory


class SimpleItk:
    def is_image(self, item: Any) -> bool:
        return isinstance(item, sitk.Image)

    def is_transform(self, item: Any) -> bool:
        return isinstance(item, sitk.Transform)

    def transform_name(self, transform: sitk.Transform) -> str:
        return str(transform.Downcast().GetName())

    def field_of(self, transform: sitk.Transform) -> sitk.Image:
        return transform.Downcast().GetDisplacementField()

    def transform_dimension(self, transform: sitk.Transform) -> int:
        return int(transform.GetDimension())

    def sampled(self, transform: sitk.Transform, grid: Grid) -> sitk.Image:
        _require_room(grid)
        geometry = grid.size, grid.origin, grid.spacing, grid.direction
        return sitk.TransformToDisplacementField(transform, sitk.sitkVectorFloat64, *geometry)

    def zero_field(self, grid: Grid, like: sitk.Image | None = None) -> sitk.Image:
        _require_room(grid)
        return _placed(sitk.Image(grid.size, sitk.sitkVectorFloat64 if like is None else like.GetPixelID()), grid)

    def grid(self, image: sitk.Image) -> Grid:
        size, spacing, origin = image.GetSize(), image.GetSpacing(), image.GetOrigin()
        if _is_flattened_axial_slice(image):
            a, b, c, d = image.GetDirection()
            thickness, height = map(float, image.GetMetaData("srow_z").split()[2:])
            direction = (a, b, 0.0, c, d, 0.0, 0.0, 0.0, float(np.sign(thickness)))
            return Grid((*size, 1), (*spacing, abs(thickness)), (*origin, height), direction)
        return Grid(size, spacing, origin, image.GetDirection())

    def array(self, image: sitk.Image, writable: bool = False) -> NDArray[Any]:
        if "label" in image.GetPixelIDTypeAsString():
            image = sitk.LabelMapToLabel(image)
        return kept_alive(sitk.GetArrayViewFromImage(image), image, writable)

    def copy(self, image: sitk.Image) -> sitk.Image:
        copy = sitk.Image(image)
        copy.MakeUnique()
        for key in image.GetMetaDataKeys():
            value = image.GetMetaData(key)
            # SimpleITK has turned such vectors to LPS, and throws on writing an image that still says RAS.
            if (key, value) == ("intent_code", "1006"):
                value = "1007"
            # Entries that are not text can't be copied through SimpleITK.
            if value.isprintable():
                copy.SetMetaData(key, value)
        return copy

    def image(self, array: NDArray[Any], grid: Grid, vector: bool = False) -> sitk.Image:
        array = array.reshape(*grid.shape, -1) if vector else array.reshape(grid.shape)
        # SimpleITK would first make a contiguous copy of the whole.
        kind = sitk.GetImageFromArray(array[(slice(1),) * grid.dimension], vector).GetPixelID()
        image = sitk.Image(grid.size, kind, array.shape[-1] if vector else 0)
        self.array(image, writable=True).reshape(array.shape)[...] = array
        return _placed(image, grid)

    def transform(self, field: sitk.Image) -> sitk.DisplacementFieldTransform:
        """It takes over the field."""
        if field.GetPixelID() != sitk.sitkVectorFloat64:
            field = sitk.Cast(field, sitk.sitkVectorFloat64)
        return sitk.DisplacementFieldTransform(field)

    def concrete(self, transform: sitk.Transform) -> sitk.Transform:
        return transform.Downcast()

    def clone(self, transform: sitk.Transform) -> sitk.Transform:
        """SimpleITK copies on the first change."""
        return sitk.Transform(transform).Downcast()

    def composite(self, members: list[sitk.Transform], like: sitk.Transform) -> sitk.CompositeTransform:
        return sitk.CompositeTransform(members or like.GetDimension())

    def matrix(self, transform: sitk.Transform) -> NDArray[np.float64]:
        count = transform.GetDimension()
        return np.reshape(transform.GetMatrix(), (count, count)) if hasattr(transform, "GetMatrix") else np.eye(count)

    def parameters(self, transform: sitk.Transform) -> NDArray[np.float64]:
        return np.array(transform.GetParameters())

    def set_parameters(self, transform: sitk.Transform, values: NDArray[np.float64]) -> None:
        transform.SetParameters(values.tolist())

    def zero_spline(self, order: int, fixed_parameters: list[float]) -> sitk.BSplineTransform:
        spline = sitk.BSplineTransform(2 if len(fixed_parameters) == 10 else 3, order)
        spline.SetFixedParameters(fixed_parameters)
        return spline


def _require_room(grid: Grid) -> None:
    require_memory(8 * grid.dimension * math.prod(grid.size), f"A field of size {grid.size}")


def _placed(image: sitk.Image, grid: Grid) -> sitk.Image:
    image.SetSpacing(grid.spacing)
    image.SetOrigin(grid.origin)
    image.SetDirection(grid.direction)
    return image


def _is_flattened_axial_slice(image: sitk.Image) -> bool:
    """SimpleITK reads a one-slice NIfTI field as 2-D. Only an axial one keeps its geometry that way."""
    if (image.GetDimension(), image.GetNumberOfComponentsPerPixel()) != (2, 3):
        return False
    if not image.HasMetaDataKey("srow_z"):
        return False
    along_x, along_y, thickness, _ = map(float, image.GetMetaData("srow_z").split())
    return along_x == along_y == 0 and thickness != 0
