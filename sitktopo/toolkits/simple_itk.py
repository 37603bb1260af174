"""SimpleITK's images and transforms as arrays on grids."""

import math
import re
from typing import Any

import numpy as np
import SimpleITK as sitk
from numpy.typing import NDArray

from sitktopo.core.grid import Grid
from sitktopo.core.machine import require_memory
from sitktopo.errors import InputError
from sitktopo.toolkits.buffers import kept_alive

# ITK's classes that SimpleITK can downcast. It fails on the others, or takes them for their base class.
_KNOWN = {kind.__name__ for kind in sitk.Transform.__subclasses__()} - {"ComposeScaleSkewVersor3DTransform"}
_KNOWN |= {f"{smoothing}SmoothingOnUpdateDisplacementFieldTransform" for smoothing in ("BSpline", "Gaussian")}


class SimpleItk:
    def is_image(self, item: Any) -> bool:
        return isinstance(item, sitk.Image)

    def is_transform(self, item: Any) -> bool:
        return isinstance(item, sitk.Transform)

    def transform_name(self, transform: sitk.Transform) -> str:
        name = self.class_name(transform)
        return "DisplacementFieldTransform" if name.endswith("DisplacementFieldTransform") else name

    def class_name(self, transform: sitk.Transform) -> str:
        """ITK's own. SimpleITK keeps some classes in a composite of one, which here counts as that class."""
        own, *members = _printed_classes(transform)
        is_wrapper = members and members[0] not in _KNOWN and transform.Downcast().GetNumberOfTransforms() == 1
        return members[0] if is_wrapper else own

    def field_of(self, transform: sitk.Transform) -> sitk.Image:
        return self.concrete(transform).GetDisplacementField()

    def transform_dimension(self, transform: sitk.Transform) -> int:
        return int(transform.GetDimension())

    def sampled(self, transform: sitk.Transform, grid: Grid) -> sitk.Image:
        _require_room(grid)
        geometry = grid.size, grid.origin, grid.spacing, grid.direction
        return sitk.TransformToDisplacementField(transform, sitk.sitkVectorFloat64, *geometry)

    def zero_field(self, grid: Grid, kind: Any = None) -> sitk.Image:
        if isinstance(kind, type):
            raise InputError(
                "The filter is subscripted with itk's types, and its input is SimpleITK's. Drop the types."
            )
        _require_room(grid, kind)
        return _placed(sitk.Image(grid.size, kind or sitk.sitkVectorFloat64), grid)

    def kind_of(self, image: sitk.Image) -> int:
        return int(image.GetPixelID())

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

    def concrete(self, transform: sitk.Transform) -> Any:
        return transform.Downcast() if self.class_name(transform) in _KNOWN else transform

    def members(self, composite: sitk.Transform) -> list[sitk.Transform]:
        # The public GetNthTransform downcasts each.
        whole, member = composite.Downcast(), sitk._SimpleITK.CompositeTransform_GetNthTransform  # type: ignore[attr-defined]
        try:
            return [member(whole, number) for number in range(whole.GetNumberOfTransforms())]
        except RuntimeError as error:
            names = " and a ".join(name for name in _printed_classes(whole) if name not in _KNOWN) or "part"
            raise InputError(f"The composite holds a {names}, which SimpleITK can't hand out.") from error

    def clone(self, transform: sitk.Transform) -> sitk.Transform:
        """SimpleITK copies on the first change."""
        return self.concrete(sitk.Transform(transform))

    def composite(self, members: list[sitk.Transform], like: sitk.Transform) -> sitk.CompositeTransform:
        return sitk.CompositeTransform(members or like.GetDimension())

    def parameters(self, transform: sitk.Transform) -> NDArray[np.float64]:
        return np.array(transform.GetParameters())

    def set_parameters(self, transform: sitk.Transform, values: NDArray[np.float64]) -> None:
        transform.SetParameters(values.tolist())

    def zero_spline(self, order: int, fixed_parameters: list[float]) -> sitk.BSplineTransform:
        spline = sitk.BSplineTransform(2 if len(fixed_parameters) == 10 else 3, order)
        spline.SetFixedParameters(fixed_parameters)
        return spline


def _printed_classes(transform: sitk.Transform) -> list[str]:
    """Its class, then its members'. SimpleITK tells them only when it prints."""
    return re.findall(r"(\w+Transform(?:Base)?) \((?:0x)?[0-9A-Fa-f]+\)", str(transform))


def _require_room(grid: Grid, kind: Any = None) -> None:
    size = 4 if kind == sitk.sitkVectorFloat32 else 8
    require_memory(size * grid.dimension * math.prod(grid.size), f"A field of size {grid.size}")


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
