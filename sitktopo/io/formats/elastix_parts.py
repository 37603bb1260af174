"""One of elastix's parameter files as a part of a transform, and back."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from sitktopo.core.chain import Linear, Part, refuse_huge
from sitktopo.core.field import Field
from sitktopo.core.grid import Grid
from sitktopo.core.spline import ORDERS, Spline
from sitktopo.errors import InputError, warn
from sitktopo.io.containers.elastix_parameters import Parameters
from sitktopo.io.geometry import grid_with
from sitktopo.io.images import read_image
from sitktopo.toolkits.objects import FieldInput
from sitktopo.toolkits.transforms import linear_of, parameters_of

SPLINES, FIELD = ("BSplineTransform", "RecursiveBSplineTransform"), "DeformationFieldTransform"
FIELD_FILE, FIELD_ORDER = "DeformationFieldFileName", "DeformationFieldInterpolationOrder"
LINEAR = ("TranslationTransform", "EulerTransform", "SimilarityTransform", "AffineTransform")
# Entries that change the map in ways that are not read, and the values that leave it alone.
PLAIN = {
    "UseCyclicTransform": "false",
    "UseBinaryFormatForTransformationParameters": "false",
    "ITKTransformParameters": "",
    "ITKTransformFixedParameters": "",
    "TransformFileName": "",
}
# An entry that has a default is written just after this one. A file that ends there may have lost it.
WRITTEN_AFTER = {
    "ComputeZYX": "CenterOfRotationPoint",
    "BSplineTransformSplineOrder": "GridDirection",
    FIELD_ORDER: FIELD_FILE,
}
ADVICE = "Make a field of it: transformix -def all -out . -tp {path}"


def dimension_of(link: Parameters) -> int:
    count = link.numbers("FixedImageDimension", 1).item()
    if count not in (2, 3) or link.numbers("MovingImageDimension", 1, count).item() != count:
        raise InputError(f"{link.path} is not a transform between two 2-D or two 3-D images.")
    return int(count)


def grid_in(link: Parameters, prefix: str = "") -> Grid:
    """The fixed image's, or with the prefix "Grid" the control points'. Directions are stored by columns."""
    count = dimension_of(link)
    size, spacing, origin = (link.numbers(prefix + key, count) for key in ("Size", "Spacing", "Origin"))
    direction = link.numbers(f"{prefix}Direction", count**2).reshape(count, count).T
    origin = origin + direction @ (spacing * link.numbers(f"{prefix}Index", count, [0] * count))
    return grid_with(tuple(map(int, size)), spacing, origin, direction)


def part_of(link: Parameters, is_first: bool, beside: bool) -> Part:
    kind, count = link.text("Transform"), dimension_of(link)
    unread = [f"{key} {link.text(key)[:40]}" for key, plain in PLAIN.items() if link.text(key, plain) != plain]
    if unread or kind not in (*LINEAR, *SPLINES, FIELD):
        what = f"uses elastix's {unread[0]}" if unread else f"holds elastix's {kind[:100]}"
        raise InputError(f"{link.path} {what}, which is not supported. {ADVICE.format(path=link.path)}")
    if link.text("UseDirectionCosines", "true") != "true":
        if not np.allclose(link.numbers("Direction", count**2, np.eye(count)), np.eye(count).ravel()):
            raise InputError(f"{link.path} ignores its image's direction, so it is no map between physical points.")
        warn(f"{link.path} ignores the images' directions. It is right only for a moving image that has none.")
    if kind == FIELD:
        return _field(link, is_first, beside)
    if kind in SPLINES:
        grid, order = grid_in(link, "Grid"), float(_optional(link, "BSplineTransformSplineOrder", "3"))
        if order not in ORDERS or min(grid.size) <= order:
            raise InputError(f"{link.path} has a B-spline of order {order:g} on {grid.size} control points.")
        moves = _parameters(link, count * math.prod(grid.size)).reshape(count, -1)
        return Spline(Field(np.ascontiguousarray(moves.T), grid), int(order))
    name = kind.removesuffix("Transform")
    made = (
        getattr(sitk, kind)(count) if name in ("Translation", "Affine") else getattr(sitk, f"{name}{count}DTransform")()
    )
    if name != "Translation":
        made.SetCenter(link.numbers("CenterOfRotationPoint", count).tolist())
    if (name, count) == ("Euler", 3):
        made.SetComputeZYX(_optional(link, "ComputeZYX", "false") == "true")
    refuse_huge(values := _parameters(link, made.GetNumberOfParameters()))
    made.SetParameters(values.tolist())
    return linear_of(made)


def field_file(link: Parameters, beside: bool) -> Path:
    return link.named_file(link.text(FIELD_FILE), beside)


def _parameters(link: Parameters, count: int) -> Any:
    if link.numbers("NumberOfParameters", 1, count).item() != count:
        raise InputError(f"{link.path} claims {link.text('NumberOfParameters')} parameters, and needs {count:,}.")
    return link.numbers("TransformParameters", count)


def _optional(link: Parameters, key: str, default: str) -> str:
    return link.text(key, None if list(link.entries)[-1] == WRITTEN_AFTER[key] else default)


def _field(link: Parameters, is_first: bool, beside: bool) -> Field:
    field = FieldInput(read_image(field_file(link, beside))).field
    order = _optional(link, FIELD_ORDER, "0")
    if field.grid.dimension != dimension_of(link):
        raise InputError(f"{link.path} names a field of another dimension.")
    if order != "1":
        mend = f"Set its {FIELD_ORDER} to 1."
        if order != "0" or not (is_first and field.grid.matches(grid_in(link))):
            raise InputError(f"{link.path} has elastix take its field's nearest vector, which tears space. {mend}")
        warn(
            f"{link.path} is judged as it warps an image. A point between voxels gets the nearest one's vector. {mend}"
        )
    # elastix holds it in single precision.
    return Field(field.vectors.astype(np.float32), field.grid)


def grid_entries(grid: Grid, prefix: str = "") -> dict[str, Any]:
    columns = np.reshape(grid.direction, (grid.dimension, -1)).T
    values = grid.size, [0] * grid.dimension, grid.spacing, grid.origin, columns
    return {prefix + key: v for key, v in zip(("Size", "Index", "Spacing", "Origin", "Direction"), values, strict=True)}


def entries_of(part: Part) -> dict[str, Any]:
    """A field's file is named later."""
    if isinstance(part, Field):
        return {"Transform": FIELD, "NumberOfParameters": 0, FIELD_ORDER: 1}
    own: dict[str, Any]
    if isinstance(part, Linear):
        values, own = np.append(part.matrix, part.offset), {"CenterOfRotationPoint": 0 * part.offset}
    else:
        values, own = (
            parameters_of(part),
            {"BSplineTransformSplineOrder": part.order, **grid_entries(part.nodes.grid, "Grid")},
        )
    kind = LINEAR[-1] if isinstance(part, Linear) else SPLINES[0]
    return {"Transform": kind, "NumberOfParameters": len(values), "TransformParameters": values, **own}
