"""Fields as bare arrays in a named convention. Their spatial axes are x, y, z, as in nibabel, unless it has z first."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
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
    z_first: bool = False

    @classmethod
    def of(cls, shape: tuple[int, ...], convention: Convention, reference: Grid | None) -> "Layout":
        found = set()
        for own in {shape, shape[1:] if shape[:1] == (1,) else shape} if len(shape) > 2 else ():
            for first in (False, True) if convention.channels_may_lead else (False,):
                count, size = (own[0], own[1:]) if first else (own[-1], own[:-1])
                if count in (2, 3) and len(size) >= count and set(size[count:]) <= {1} and sum(n > 1 for n in size) > 1:
                    found.add(cls(shape, size[:count][:: -1 if convention.z_first else 1], first, convention.z_first))
        if not found:
            raise InputError(
                f"An array of shape {shape} is no field. A volume needs 3 components, as in X,Y,Z,3, and a plane 2; "
                "for 'voxel' they may come first. Give a batch one field at a time."
            )
        fitting = [each for each in found if reference is None or each.size == reference.size]
        if reference and not fitting:
            order = (
                "z, y, x, as in" if convention.z_first else "x, y, z, as nibabel gives them, which is the reverse of"
            )
            raise InputError(
                f"The field has size {found.pop().size}, and the reference {reference.size}. An array's axes must be "
                f"{order} sitk.GetArrayFromImage."
            )
        if len(fitting) > 1 and not convention.in_voxels:
            # Only networks have batches, so this is one sagittal slice.
            fitting = [each for each in fitting if each.ordered(each.size) == shape[: len(each.size)]]
        if len(fitting) != 1:
            raise InputError(f"In shape {shape} the channels could come first or last. Give the reference image.")
        return fitting[0]

    def ordered(self, values: Sequence[Any]) -> tuple[Any, ...]:
        """One for each spatial axis, from the grid's order to the array's, or back."""
        return tuple(values[::-1] if self.z_first else values)

    @property
    def spatial(self) -> slice:
        """The array's spatial axes."""
        count = len(self.size)
        has_batch = (
            len(self.shape) > count + 1
            and self.shape[0] == 1
            and self.shape[1 + self.channels_first :][:count] == self.ordered(self.size)
        )
        return slice(first := has_batch + self.channels_first, first + count)

    def resized(self, size: tuple[int, ...]) -> "Layout":
        """The same arrangement of axes, for another grid of this dimension."""
        shape = list(self.shape)
        shape[self.spatial] = self.ordered(size)
        return self._replace(shape=tuple(shape), size=size)

    def upright_grid(self, spacing: Sequence[float] | None) -> Grid:
        """At the origin, with a spacing that is in the array's order, or else 1."""
        count = len(self.size)
        if spacing and len(spacing) not in (1, count):
            raise InputError(f"The field has {count} spatial axes, and the spacing {len(spacing)} values.")
        steps = self.ordered(np.broadcast_to(spacing or 1.0, count).tolist())
        return Grid(self.size, steps, (0.0,) * count, tuple(np.eye(count).ravel().tolist()))

    def view(self, array: NDArray[Any]) -> NDArray[Any]:
        """Indexed (z, y, x, component)."""
        count, size = len(self.size), self.ordered(self.size)
        return array.reshape((count, *size) if self.channels_first else (*size, count)).transpose(self._axes)

    def array_of(self, field: sitk.Image, writable: bool = False) -> NDArray[Any]:
        """The inverse of `view`, on the field's own memory."""
        vectors = SimpleItk().array(field, writable).reshape(*self.size[::-1], len(self.size))
        return vectors.transpose(np.argsort(self._axes)).reshape(self.shape)

    @property
    def _axes(self) -> list[int]:
        count = len(self.size)
        spatial = self.ordered(range(self.channels_first, self.channels_first + count))
        return [*spatial[::-1], 0 if self.channels_first else count]


def placed(
    shape: tuple[int, ...],
    convention: Convention,
    reference: Grid | None,
    moving: Grid | None,
    spacing: Sequence[float] | None,
) -> tuple[Layout, Grid]:
    """How a bare array holds its field, and where. `spacing` is in the order of the array's axes."""
    if convention.is_linear:
        raise InputError(f"The convention '{convention.name}' is that of a matrix's file, and not of a field.")
    takes_spacing = (convention.takes_spacing or convention.in_voxels) and not moving
    if spacing and reference:
        raise InputError("Give a spacing or a reference image, not both.")
    if not (reference or (takes_spacing and (spacing or convention.in_voxels))):
        other = ", or the spacing along the array's axes (--spacing)" * takes_spacing
        raise InputError(f"An array has no place in physical space. Give the fixed image as the reference{other}.")
    layout = Layout.of(shape, convention, reference)
    grid = reference or layout.upright_grid(spacing)
    if spacing and not (convention.in_voxels or convention.z_first):
        warn("The array's axes are taken as x, y, z. If it came from sitk.GetArrayFromImage, reverse them first.")
    return layout, grid


def spacing_of(name: str, value: Any) -> Sequence[float] | None:
    """From numbers, or from a text such as "2,0.5,0.5"."""
    if value is None:
        return None
    with suppress(TypeError, ValueError):
        steps = tuple(map(float, re.split(r"[,x ]+", value.strip()) if isinstance(value, str) else np.ravel(value)))
        if 1 <= len(steps) <= 3 and all(1e-20 < step < 1e20 for step in steps):
            return steps
    raise InputError(
        f"{name} must be a positive number for each of the array's axes, such as 2,0.5,0.5, not {value!r}."
    )


def working_type(stored: np.dtype[Any]) -> type[np.floating[Any]]:
    """The precision in which such numbers are computed with."""
    if stored.kind not in "iuf":
        raise InputError(f"A field holds real numbers, not {stored}.")
    return np.float64 if stored.kind == "f" and stored.itemsize > 4 else np.float32


@dataclass(eq=False)
class ArrayField:
    """`image` is the field in ITK's convention. Where it holds the array's very numbers, `array` may be None.

    `coarsened` rounds the numbers further, for an owner that keeps them in half precision.
    """

    array: NDArray[Any] | None
    convention: Convention
    layout: Layout
    encoding: Encoding
    image: sitk.Image
    coarsened: Callable[[NDArray[Any]], NDArray[Any]] | None = None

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
        array = array.astype(working_type(array.dtype), copy=False)
        if encoding is None and (caveat := convention.caveat(grid, moving)):
            warn(caveat)
        encoding = encoding or convention.encoding(grid, moving)
        image = SimpleItk().image(encoding.decode(layout.view(array)), grid, vector=True)
        return cls(array, convention, layout, encoding, image)

    @classmethod
    def from_array(
        cls,
        values: Any,
        convention: Convention,
        reference: Grid | None,
        moving: Grid | None,
        spacing: Sequence[float] | None = None,
    ) -> "ArrayField":
        array = np.asarray(values.detach() if hasattr(values, "detach") else values)
        return cls.of(array, convention, *placed(array.shape, convention, reference, moving, spacing), moving)

    @property
    def rounds(self) -> bool:
        """Whether the array is coarser than the image."""
        kind = SimpleItk().array(self.image).dtype
        return self.coarsened is not None or (self.array is not None and self.array.dtype != kind)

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
        return self.coarsened(array) if self.coarsened else array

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
