"""Fields as bare arrays in a named convention. Their spatial axes are x, y, z, in nibabel's order."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import SimpleITK as sitk
from numpy.typing import NDArray

from sitktopo.core.field import UNDEFINED_FROM
from sitktopo.core.grid import Grid
from sitktopo.errors import InputError, warn
from sitktopo.io.conventions import Convention, Encoding
from sitktopo.toolkits.objects import is_image, toolkit_of
from sitktopo.toolkits.simple_itk import SimpleItk
from sitktopo.toolkits.types import Image


class Layout(NamedTuple):
    """How an array of any shape holds a grid of vectors. Axes of length 1, such as a batch, change nothing."""

    shape: tuple[int, ...]
    size: tuple[int, ...]
    channels_first: bool = False

    @classmethod
    def of(cls, shape: tuple[int, ...], convention: Convention, reference: Grid | None) -> "Layout":
        found = set()
        for own in {shape, shape[1:] if shape[:1] == (1,) else shape} if len(shape) > 2 else ():
            for first in (False, True) if convention.channels_may_lead else (False,):
                count, size = (own[0], own[1:]) if first else (own[-1], own[:-1])
                if count in (2, 3) and len(size) >= count and set(size[count:]) <= {1} and sum(n > 1 for n in size) > 1:
                    found.add(cls(shape, size[:count], first))
        if not found:
            raise InputError(
                f"An array of shape {shape} is no field. A volume needs 3 components, as in X,Y,Z,3, and a plane 2; "
                "for 'voxel' they may come first. Give a batch one field at a time."
            )
        fitting = [each for each in found if reference is None or each.size == reference.size]
        if reference and not fitting:
            raise InputError(
                f"The field has size {found.pop().size}, and the reference {reference.size}. An array's axes must be "
                "x, y, z, as nibabel gives them, which is the reverse of sitk.GetArrayFromImage."
            )
        if len(fitting) > 1 and not convention.in_voxels:
            # Only networks have batches, so this is one sagittal slice.
            fitting = [each for each in fitting if each.size == shape[: len(each.size)]]
        if len(fitting) != 1:
            raise InputError(f"In shape {shape} the channels could come first or last. Give the reference image.")
        return fitting[0]

    def resized(self, size: tuple[int, ...]) -> "Layout":
        """The same arrangement of axes, for another grid of this dimension."""
        has_batch = (
            len(self.shape) > len(size) + 1
            and self.shape[0] == 1
            and self.shape[1 + self.channels_first :][: len(size)] == self.size
        )
        first = has_batch + self.channels_first
        return self._replace(shape=(*self.shape[:first], *size, *self.shape[first + len(size) :]), size=size)

    def view(self, array: NDArray[Any]) -> NDArray[Any]:
        """Indexed (z, y, x, component)."""
        count = len(self.size)
        vectors = array.reshape(count, *self.size).T if self.channels_first else array.reshape(*self.size, count)
        return vectors if self.channels_first else vectors.transpose(*range(count)[::-1], count)

    def array_of(self, field: sitk.Image, writable: bool = False) -> NDArray[Any]:
        """The inverse of `view`, on the field's own memory."""
        count = len(self.size)
        vectors = SimpleItk().array(field, writable).reshape(*self.size[::-1], count)
        return (vectors.T if self.channels_first else vectors.transpose(*range(count)[::-1], count)).reshape(self.shape)


@dataclass(eq=False)
class ArrayField:
    """`image` is the field in ITK's convention. Where it holds the array's very numbers, `array` may be None."""

    array: NDArray[Any] | None
    convention: Convention
    layout: Layout
    encoding: Encoding
    image: sitk.Image

    @classmethod
    def of(
        cls,
        array: NDArray[Any],
        convention: Convention,
        layout: Layout,
        grid: Grid,
        moving: Grid | None,
        encoding: Encoding | None = None,
    ) -> "ArrayField":
        """`encoding` is for a file whose own header says what its vectors mean."""
        if array.dtype.kind not in "iuf":
            raise InputError(f"A field holds real numbers, not {array.dtype}.")
        wide = array.dtype.kind == "f" and array.dtype.itemsize > 4
        array = array.astype(np.float64 if wide else np.float32, copy=False)
        encoding = encoding or convention.encoding(grid, moving)
        if caveat := convention.caveat(grid, moving):
            warn(caveat)
        image = SimpleItk().image(encoding.decode(layout.view(array)), grid, vector=True)
        return cls(array, convention, layout, encoding, image)

    @classmethod
    def from_array(
        cls, values: Any, convention: Convention, reference: Grid | None, moving: Grid | None
    ) -> "ArrayField":
        if convention.is_linear:
            raise InputError(f"The convention '{convention.name}' is that of a matrix's file, and not of a field.")
        if reference is None and (moving or not convention.in_voxels):
            raise InputError("An array has no place in physical space. Give the fixed image as the reference.")
        array = np.asarray(values.detach() if hasattr(values, "detach") else values)
        layout = Layout.of(array.shape, convention, reference)
        count = len(layout.size)
        grid = reference or Grid(layout.size, (1.0,) * count, (0.0,) * count, tuple(np.eye(count).ravel().tolist()))
        return cls.of(array, convention, layout, grid, moving)

    @property
    def rounds(self) -> bool:
        """Whether the array is coarser than the image."""
        return self.array is not None and self.array.dtype != SimpleItk().array(self.image).dtype

    def holding(self, field: sitk.Image) -> NDArray[Any]:
        """The array as it holds another field. Vectors that are the same come back bit for bit."""
        if self.array is None:
            return self.layout.array_of(field).astype(SimpleItk().array(self.image).dtype, copy=False)
        old, new = (SimpleItk().array(each) for each in (self.image, field))
        array = self.array.copy(order="K")
        for z, plane in enumerate(self.layout.view(array)):
            differs = (old[z] != new[z]) & (np.abs(old[z]) < UNDEFINED_FROM)
            changed = np.unravel_index(np.unique(np.flatnonzero(differs) // plane.shape[-1]), plane.shape[:-1])
            indices = np.column_stack([*changed[::-1], np.full_like(changed[0], z)])
            plane[changed] = self.encoding.encode_at(indices, new[z][changed])
        return array

    def rounded(self, field: sitk.Image) -> sitk.Image:
        """Another field, as it is once this array's precision has held it."""
        moves = np.ascontiguousarray(self.encoding.decode(self.layout.view(self.holding(field))))
        return SimpleItk().image(moves, SimpleItk().grid(field), vector=True)


def is_array(item: Any) -> bool:
    return hasattr(item, "__array__") and not is_image(item)


def grid_of(image: Image | None, name: str) -> Grid | None:
    if image is not None and not is_image(image):
        raise InputError(f"The {name} must be a SimpleITK or itk image, not a {type(image).__name__}.")
    return None if image is None else toolkit_of(image).grid(image)
