"""The caller's images and transforms, checked and viewed as arrays, and results in the caller's kind."""

import re
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from sitktopo.core.field import Field
from sitktopo.core.grid import Grid
from sitktopo.errors import InputError
from sitktopo.jacobian.regions import ScalarImage, in_order_of
from sitktopo.toolkits.simple_itk import SimpleItk
from sitktopo.toolkits.types import Image, ImageResult, TransformResult

# An image or a transform that is known to be the toolkit's own, which a static type can't say.
Native = Any


class Toolkit(Protocol):
    def is_image(self, item: Any) -> bool: ...
    def is_transform(self, item: Any) -> bool: ...
    def transform_name(self, transform: Native) -> str: ...
    def class_name(self, transform: Native) -> str: ...
    def transform_dimension(self, transform: Native) -> int: ...
    def field_of(self, transform: Native) -> ImageResult: ...
    def sampled(self, transform: Native, grid: Grid) -> ImageResult: ...
    def zero_field(self, grid: Grid, kind: Any = None) -> ImageResult: ...
    def kind_of(self, image: Native) -> Any: ...
    def grid(self, image: Native) -> Grid: ...
    def array(self, image: Native, writable: bool = False) -> NDArray[Any]: ...
    def copy(self, image: Native) -> ImageResult: ...
    def image(self, array: NDArray[Any], grid: Grid, vector: bool = False) -> ImageResult: ...
    def transform(self, field: Native) -> TransformResult: ...
    def concrete(self, transform: Native) -> TransformResult: ...
    def members(self, composite: Native) -> list[Any]: ...
    def clone(self, transform: Native) -> TransformResult: ...
    def composite(self, members: list[Native], like: Native) -> TransformResult: ...
    def parameters(self, transform: Native) -> NDArray[np.float64]: ...
    def set_parameters(self, transform: Native, values: NDArray[np.float64]) -> None: ...
    def zero_spline(self, order: int, fixed_parameters: list[float]) -> TransformResult: ...


def toolkit_of(item: Any) -> Toolkit:
    if any(kind.__module__.partition(".")[0] == "itk" for kind in type(item).__mro__):
        from sitktopo.toolkits.itk_python import Itk

        return Itk()
    return SimpleItk()


def is_image(item: Any) -> bool:
    return toolkit_of(item).is_image(item)


class FieldInput:
    """A displacement field as an image or a transform. With `nodes_only`, a transform's interpolator doesn't count."""

    def __init__(self, item: Any, cubic: bool = False, nodes_only: bool = False) -> None:
        self.toolkit = toolkit_of(item)
        self._is_transform = self.toolkit.is_transform(item)
        if self._is_transform:
            if self.toolkit.transform_name(item) != "DisplacementFieldTransform":
                raise InputError(
                    f"Expected a displacement field, not a {self.toolkit.class_name(item)}. "
                    "Sample it on a grid with TransformToDisplacementField."
                )
            if not nodes_only:
                refuse_other_interpolator(item)
            item = self.toolkit.field_of(item)
        elif not self.toolkit.is_image(item):
            raise InputError(
                "Expected a SimpleITK or itk vector image or DisplacementFieldTransform, "
                f"not a {type(item).__name__}. Read a file with sitktopo.ReadField, "
                "or wrap an array of LPS millimetres with sitk.GetImageFromArray(array, isVector=True)."
            )
        self._image = item
        grid = self.toolkit.grid(item)
        self.field = Field(_checked_vectors(self.toolkit, item, grid), grid, cubic)

    def copy(self) -> tuple[Field, ImageResult]:
        """A new image of the same type, and a field that writes into it."""
        image = self.toolkit.copy(self._image)
        return Field(self.toolkit.array(image, writable=True), self.field.grid, self.field.cubic), image

    def zeros(self, grid: Grid, kind: Any = None) -> tuple[Field, ImageResult]:
        """The same, but zero, on any grid, and perhaps of another type."""
        image = self.toolkit.zero_field(grid, kind or self.toolkit.kind_of(self._image))
        return Field(self.toolkit.array(image, writable=True), grid, self.field.cubic), image

    def cast(self, kind: Any) -> "FieldInput":
        if kind in (None, self.toolkit.kind_of(self._image)):
            return self
        field, image = self.zeros(self.field.grid, kind)
        field.vectors[...] = self.field.vectors
        return FieldInput(self.in_kind(image), field.cubic)

    def in_kind(self, image: Image) -> Any:
        return self.toolkit.transform(image) if self._is_transform else image


def refuse_other_interpolator(transform: Any) -> None:
    """Only ITK's printout tells, and that covers a composite's members too."""
    for name in re.findall(r"\bInterpolator: *\n\s*(\w+)", str(transform)):
        if name != "VectorLinearInterpolateImageFunction":
            effect = ", so its map jumps at every voxel and has no Jacobian" * ("NearestNeighbor" in name)
            raise InputError(
                f"The field is interpolated by a {name}{effect}. Only linear interpolation can be proved in ITK: "
                "give the transform that interpolator, as with SetInterpolator(sitk.sitkLinear)."
            )


def values_on(grid: Grid, image: Image, name: str, owner: str = "field", allow_nan: bool = False) -> NDArray[Any]:
    """A scalar image that must lie on its owner's grid, as one value a node."""
    toolkit = toolkit_of(image)
    if image.GetNumberOfComponentsPerPixel() != 1:
        raise InputError(f"The {name} must be a scalar image, not one of vectors, colours or complex numbers.")
    values = in_order_of(grid, toolkit.array(image), toolkit.grid(image), name, owner)
    if not allow_nan and values.dtype.kind == "f" and np.isnan(values).any():
        index = grid.index_of(int(np.isnan(values).argmax()))
        raise InputError(f"The {name} holds NaN, first at voxel {index}. Replace it with a number.")
    return values


def scalar_image_of(image: Image, name: str) -> ScalarImage:
    grid = toolkit_of(image).grid(image)
    if grid.dimension not in (2, 3):
        raise InputError(f"The {name} must be a 2-D or 3-D image, and it has size {grid.size}.")
    return ScalarImage(values_on(grid, image, name), grid, name)


def _checked_vectors(toolkit: Toolkit, image: Image, grid: Grid) -> NDArray[Any]:
    components = image.GetNumberOfComponentsPerPixel()
    if 0 in grid.size:
        raise InputError("The field is empty. SimpleITK empties an image that is given to DisplacementFieldTransform.")
    if components == 1:
        raise InputError(
            f"This is a scalar image of size {grid.size}, not a displacement field. Give the warp that the "
            "registration wrote: a vector image with one component for each axis."
        )
    if grid.dimension not in (2, 3):
        raise InputError(f"Fields must be 2-D or 3-D, and this one is {grid.dimension}-D. Extract one time point.")
    if components != grid.dimension:
        hint = " If it is one slice of a volume, read it with sitktopo.ReadField." * (components == 3)
        raise InputError(
            f"A {grid.dimension}-D displacement field needs {grid.dimension} components a voxel, "
            f"and this image has {components}.{hint}"
        )
    vectors = toolkit.array(image)
    if vectors.dtype not in (np.float32, np.float64):
        raise InputError(
            f"A displacement field holds float32 or float64 vectors, not {vectors.dtype}. "
            "If this is a field and not a colour image, cast it to sitkVectorFloat32."
        )
    return vectors
