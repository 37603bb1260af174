"""The images, masks and initial transform of a registration, checked and turned into arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from sitktopo.core.field import Field
from sitktopo.core.grid import Grid
from sitktopo.core.workers import Workers
from sitktopo.errors import InputError
from sitktopo.filters.common.inputs import refuse_undefined
from sitktopo.inversion import ExtrapolatedField
from sitktopo.registration.displacements import split_field
from sitktopo.registration.domain import ImageDomain, Matrix, Scan, Volume
from sitktopo.registration.intensities import robust_range, to_unit
from sitktopo.registration.level import Problem
from sitktopo.registration.metrics.lncc import LocalCorrelation
from sitktopo.registration.padding import filled, padding_of
from sitktopo.toolkits.colour import as_grey
from sitktopo.toolkits.objects import FieldInput, is_image, toolkit_of, values_on
from sitktopo.toolkits.transforms import linear_of
from sitktopo.toolkits.types import (
    Channels,
    Image,
)

# The kernels index with 32-bit lanes, and hold positions in single precision.
MOST_VOXELS, LONGEST_AXIS = 2**31 - 1, 2**17


@dataclass
class ScanInput:
    """One side of a registration: an image, or a list of them on one grid."""

    grid: Grid
    channels: list[NDArray[Any]]
    mask: Volume | None
    ranges: list[tuple[float, float]]

    @classmethod
    def of(cls, images: Channels, mask: Image | None, side: str, compared: bool = True) -> "ScanInput":
        """An image that is not compared gives only its grid."""
        images = channels_of(images)
        if not images or not all(map(is_image, images)):
            raise InputError(
                f"The {side} image must be a SimpleITK or itk image, or a list of them. Use sitk.ReadImage."
            )
        grid = toolkit_of(images[0]).grid(images[0])
        if grid.dimension not in (2, 3) or len(grid.long_axes) < 2:
            raise InputError(f"The {side} image has size {grid.size}. Registration needs a 2-D or 3-D image.")
        if np.prod(grid.size, dtype=float) > MOST_VOXELS or max(grid.size) > LONGEST_AXIS:
            raise InputError(f"The {side} image, of size {grid.size}, is too large to register. Crop or shrink it.")
        if not compared:
            return cls(grid, [np.zeros(grid.layout, np.float32)], None, [(0.0, 1.0)])
        weight = None
        if mask is not None:
            weight = (values_on(grid, mask, f"{side} mask", f"{side} image") != 0).astype(np.float32)
            if not weight.any():
                raise InputError(f"The {side} mask is empty. Mark the region to register with nonzero voxels.")
        channels = [_intensities(grid, image, weight, side) for image in images]
        for number, values in enumerate(channels):
            padding = padding_of(values)
            if padding is not None and (weight is None or weight[~padding].any()):
                channels[number] = filled(values, padding)
                weight = (~padding).astype(np.float32) if weight is None else weight * ~padding
        return cls(grid, channels, weight, [robust_range(values, weight) for values in channels])

    def scan(self) -> Scan:
        channels = np.stack([to_unit(values, *span) for values, span in zip(self.channels, self.ranges, strict=True)])
        return Scan(ImageDomain.of(self.grid), channels, self.mask)


def pair_of(fixed: ScanInput, moving: ScanInput, weights: Sequence[float], workers: Workers) -> Problem:
    """As the headers align them. The plan will name its metric."""
    if not fixed.grid.same_dimension_as(moving.grid):
        raise InputError(
            f"The images differ in dimension: the fixed one has size {fixed.grid.size}, and the moving one "
            f"{moving.grid.size}. Register a slice to a slice, or a volume to a volume."
        )
    weights = weights or (1.0,) * len(fixed.channels)
    if not len(fixed.channels) == len(moving.channels) == len(weights):
        raise InputError(
            f"The channels don't pair up: {len(fixed.channels)} fixed, {len(moving.channels)} moving, "
            f"and {len(weights)} weights."
        )
    shares = tuple(weight / sum(weights) for weight in weights)
    return Problem(fixed.scan(), moving.scan(), np.eye(4), LocalCorrelation, shares, workers)


def channels_of(images: Channels) -> list[Image]:
    return list(images) if isinstance(images, list | tuple) else [cast(Image, images)]


def _intensities(grid: Grid, image: Image, mask: Volume | None, side: str) -> NDArray[Any]:
    image = as_grey(image)
    if image.GetNumberOfComponentsPerPixel() != 1:
        raise InputError(
            f"The {side} image holds vectors, and registration needs a scalar image or a colour picture. "
            "Give its channels as a list of images."
        )
    values = values_on(grid, image, f"{side} image's channel", f"{side} image", allow_nan=True)
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        bad = ~np.isfinite(values)
        counted = bad if mask is None else bad & (mask > 0)
        if counted.any():
            raise InputError(
                f"The {side} image holds NaN or infinity, first at voxel {grid.index_of(int(counted.argmax()))}. "
                "Replace it, or mask it out."
            )
        values = np.where(bad, values[~bad].min(), values)
    if values.min() == values.max():
        raise InputError(f"The {side} image is constant, so there is nothing to align. Check the file.")
    return values


def split_initial(initial: Any, grid: Grid, workers: Workers) -> tuple[Matrix, Volume | None]:
    """A transform or field as an affine map, and what displacement is left on the fixed grid."""
    affine, displacement = np.eye(4), None
    if initial is None:
        return affine, None
    toolkit, count = toolkit_of(initial), grid.dimension
    is_transform = toolkit.is_transform(initial)
    dimension = toolkit.transform_dimension(initial) if is_transform else FieldInput(initial).field.grid.dimension
    if dimension != count:
        raise InputError(f"The initial transform is {dimension}-D, and the images are {count}-D.")
    if is_transform and initial.IsLinear():
        linear = linear_of(initial)
        affine[:count, :count], affine[:count, 3] = linear.matrix, linear.offset
    else:
        if is_transform and toolkit.transform_name(initial) != "DisplacementFieldTransform":
            initial = toolkit.sampled(initial, grid)
        field = FieldInput(initial, nodes_only=True).field
        refuse_undefined(field, "initial field")
        if field.grid != grid:
            resampled = Field(np.zeros((*grid.shape, count)), grid)
            ExtrapolatedField(field, workers).compose(resampled.copy(), resampled)
            field = resampled
        affine, displacement = split_field(field)
    if not (np.isfinite(affine).all() and np.linalg.det(affine) > 1e-12):
        raise InputError(
            "The initial transform mirrors or flattens space, so no result could be certified. Check its signs."
        )
    return affine, displacement
