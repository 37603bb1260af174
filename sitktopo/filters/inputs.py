"""Checks of the bounds and masks that filters are given."""

import numpy as np
from numpy.typing import NDArray

from sitktopo.adapters.objects import Image, values_on
from sitktopo.errors import InfeasibleError, InputError
from sitktopo.field import Bounds, Field
from sitktopo.grid import Grid, coordinates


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


def mask_on(field: Field, mask: Image | None, name: str) -> NDArray[np.bool_] | None:
    return None if mask is None else values_on(field.grid, mask, name) != 0


def refuse_undefined(field: Field, name: str) -> None:
    undefined = field.undefined_nodes()
    if undefined.any():
        raise InputError(
            f"The {name} has {undefined.sum():,} nodes with no displacement (NaN, or ANTs' 3.4e38), first at voxel "
            f"{field.grid.index_of(int(undefined.argmax()))}. Crop it to where it is defined."
        )
