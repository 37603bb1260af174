"""Checks of the labels and the rigid mask that a registration is given."""

import numpy as np

from sitktopo.core.grid import Grid
from sitktopo.errors import InputError, warn
from sitktopo.filters.common.inputs import labels_on
from sitktopo.registration.domain import ImageDomain
from sitktopo.registration.motions import Family
from sitktopo.registration.terms.labels import Labels
from sitktopo.registration.terms.rigidity import Bodies
from sitktopo.toolkits.objects import values_on
from sitktopo.toolkits.types import Image

SIDES = ("fixed", "moving")


def labels_of(images: tuple[Image | None, Image | None], grids: tuple[Grid, Grid]) -> Labels | None:
    if images[0] is None and images[1] is None:
        return None
    maps = []
    for image, grid, side in zip(images, grids, SIDES, strict=True):
        if image is None:
            raise InputError(f"Labels guide only if both scans have them, and the {side} labels are missing.")
        maps.append(labels_on(grid, image, f"{side} label image", f"{side} image"))
    present = [np.unique(each[each != 0]) for each in maps]
    shared = np.intersect1d(present[0], present[1])
    if not len(shared):
        raise InputError("The fixed and the moving labels have no label in common. Number them alike.")
    for own, side in zip(present, SIDES, strict=True):
        if len(alone := np.setdiff1d(own, shared)):
            listed = ", ".join(map(str, alone[:10])) + f" and {len(alone) - 10} more" * (len(alone) > 10)
            warn(f"Only the {side} scan has the label{'s' * (len(alone) > 1)} {listed}, which guides nothing.")
    return Labels.of(maps, shared, [ImageDomain.of(grid) for grid in grids])


def bodies_of(mask: Image | None, grid: Grid, family: Family | None) -> Bodies | None:
    """A rigid map already keeps them."""
    if mask is None:
        return None
    values = values_on(grid, mask, "rigid mask", "fixed image")
    if not values.any():
        raise InputError("The rigid mask is empty. Mark what must not deform with nonzero voxels.")
    if family not in (None, "rigid"):
        raise InputError(f"A {family} map stretches all alike, so it can't keep a rigid mask. Use the method 'rigid'.")
    # Fractions are a mask's blurred edge, and no labels.
    is_labelled = values.dtype.kind != "f" or (values == np.rint(values)).all()
    return None if family else Bodies.of(ImageDomain.of(grid), values if is_labelled else values != 0)
