"""What a registration's map says of the change in volume from the fixed scan to the moving one."""

import re
from typing import Any, NamedTuple

import numpy as np
import SimpleITK as sitk

from sitktopo.core.grid import Grid
from sitktopo.errors import InputError
from sitktopo.filters.common.inputs import labels_on
from sitktopo.filters.measures import JacobianDeterminant, LabelVolumeChange
from sitktopo.io.tables.spreadsheets import as_text
from sitktopo.toolkits.simple_itk import SimpleItk
from sitktopo.toolkits.warping import is_segmentation, warp_image


class Layer(NamedTuple):
    """Regions that don't overlap, and the names of those that have one."""

    labels: sitk.Image
    names: dict[int, str]


def log_jacobian(field: sitk.Image) -> sitk.Image:
    return sitk.Cast(sitk.Log(JacobianDeterminant(field)), sitk.sitkFloat32)


def layers_on(grid: Grid, image: sitk.Image) -> list[Layer]:
    """A label map must lie on the grid. A segmentation is put there, since Slicer may crop or oversample it."""
    layers = _segments_on(grid, image) if is_segmentation(image) else [Layer(image, {})]
    if not any(labels_on(grid, each.labels, "fixed label map", "fixed image").any() for each in layers):
        raise InputError("The fixed label map marks no region of the fixed image. Check that it is that scan's.")
    return layers


def change_rows(field: sitk.Image, layers: list[Layer]) -> list[dict[str, Any]]:
    """The background is no region."""
    return [
        {
            "label": row.label,
            "name": as_text(names.get(row.label, "")),
            "voxels": row.voxels,
            "before": row.before,
            "after": row.after,
            "change_percent": 100 * (row.factor - 1),
        }
        for labels, names in layers
        for row in LabelVolumeChange(field, labels)
        if row.label
    ]


def _segments_on(grid: Grid, image: sitk.Image) -> list[Layer]:
    notes, own = {key: image.GetMetaData(key) for key in image.GetMetaDataKeys()}, SimpleItk().grid(image)
    stack = np.moveaxis(SimpleItk().array(image).reshape(*image.GetSize()[::-1], -1), -1, 0)
    still = sitk.Transform(grid.dimension, sitk.sitkIdentity)
    layers = [Layer(warp_image(SimpleItk().image(each, own), grid, still, "nearest"), {}) for each in stack]
    for key, name in notes.items():
        if segment := re.fullmatch(r"Segment(\d+)_Name", key):
            # Before Slicer 4.11 each segment had a layer to itself.
            layer = notes.get(f"Segment{segment[1]}_Layer", str(segment[1]) if len(layers) > 1 else "0").strip()
            value = notes.get(f"Segment{segment[1]}_LabelValue", "1").strip()
            if layer.isdecimal() and value.isdecimal() and int(layer) < len(layers):
                layers[int(layer)].names[int(value)] = name
    return layers
