"""Checks of the bounds and masks that filters are given."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sitktopo.core.field import Bounds, Field
from sitktopo.core.grid import Grid, coordinates
from sitktopo.errors import InfeasibleError, InputError
from sitktopo.jacobian.regions import Limits, ScalarImage
from sitktopo.toolkits.objects import is_image, scalar_image_of, values_on
from sitktopo.toolkits.types import Image


def bounds_on(grid: Grid, minimum: float | Image, maximum: float | Image) -> Bounds:
    lower, upper = (
        np.array([bound]) if isinstance(bound, float) else np.ascontiguousarray(values_on(grid, bound, name), float)
        for bound, name in ((minimum, "minimum Jacobian image"), (maximum, "maximum Jacobian image"))
    )
    if lower.min() < 0:
        raise InputError(f"The minimum Jacobian is {lower.min():g}, which would allow folds. Use 0 or more.")
    disordered = lower >= upper
    if disordered.any():
        node = int(disordered.argmax())
        low, high = (bound.flat[node % bound.size] for bound in (lower, upper))
        message = f"The bounds are out of order: the minimum Jacobian, {low:g}, must be below the maximum, {high:g}"
        if disordered.size == 1:
            raise InputError(f"{message}. Swap or widen them.")
        index = grid.index_of(node)
        point = grid.points(index)
        raise InfeasibleError(
            f"{message}, at voxel {index}, {coordinates(point)} mm. Mend the bound images.",
            (tuple(point.tolist()),),
        )
    return Bounds(lower, upper)


def limits_of(minimum: float | Image, maximum: float | Image) -> Limits:
    """Bounds for a transform, which has no grid that images must lie on."""
    lower, upper = (
        bound if isinstance(bound, float) else scalar_image_of(bound, f"{name} Jacobian image")
        for bound, name in ((minimum, "minimum"), (maximum, "maximum"))
    )
    grids = [side.grid for side in (lower, upper) if isinstance(side, ScalarImage)]
    bounds_on(grids[0] if grids else Grid((), (), (), ()), minimum, maximum)
    return Limits(lower, upper)


def region_of(mask: Image | None, name: str = "mask") -> ScalarImage | None:
    image = None if mask is None else scalar_image_of(mask, name)
    return image and replace(image, values=image.values != 0)


def mask_on(field: Field, mask: Image | None, name: str) -> NDArray[np.bool_] | None:
    return None if mask is None else values_on(field.grid, mask, name) != 0


def refuse_undefined(field: Field, name: str) -> None:
    undefined = field.undefined_nodes()
    if undefined.any():
        raise InputError(
            f"The {name} has {undefined.sum():,} nodes with no displacement (NaN, or ANTs' 3.4e38), first at voxel "
            f"{field.grid.index_of(int(undefined.argmax()))}. Crop it to where it is defined."
        )


def labels_on(grid: Grid, image: Image, name: str = "label image", owner: str = "field") -> NDArray[Any]:
    if not is_image(image):
        raise InputError(f"The labels must be a SimpleITK or itk image, not a {type(image).__name__}.")
    labels = values_on(grid, image, name, owner)
    if labels.dtype.kind == "f" and not (np.isfinite(labels) & (labels == np.rint(labels))).all():
        raise InputError(f"The {name} holds fractions, so it is no label map. Resample labels by nearest neighbour.")
    return labels.astype(np.int64) if labels.dtype.kind == "f" else labels
