"""Landmarks from the files of elastix and Slicer, or from a table, as LPS millimetres."""

import json
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sitktopo.core.grid import Grid
from sitktopo.errors import InputError
from sitktopo.io.geometry import RAS_TO_LPS
from sitktopo.io.reading import reading
from sitktopo.io.shapes.markups import scale_of
from sitktopo.io.suffixes import has_suffix
from sitktopo.io.tables.points import read_point_list
from sitktopo.io.tables.text import list_bytes


def read_landmarks(path: Path, grid: Grid) -> NDArray[np.float64]:
    """`grid` is their image's. Slicer gives a 2-D image's points a third coordinate, which is dropped."""
    if has_suffix(path, (".json",)):
        with reading(path):
            return _markups(json.loads(list_bytes(path)))[:, : grid.dimension]
    is_slicers = has_suffix(path, (".fcsv",))
    table = read_point_list(path, 3 if is_slicers else grid.dimension)
    if table.space == "index":
        return grid.points(table.points)
    # Slicer wrote RAS before its files named their space.
    is_ras = table.space == "ras" or (is_slicers and not table.space)
    return table.points[:, : grid.dimension] * (RAS_TO_LPS[: grid.dimension] if is_ras else 1)


def _markups(content: dict) -> NDArray[np.float64]:
    lists = content.get("markups", [])
    if len(lists) != 1:
        raise InputError(f"It holds {len(lists)} of Slicer's markups. Save one point list in it.")
    points = lists[0].get("controlPoints", [])
    for number, point in enumerate(points, 1):
        if point.get("positionStatus", "defined") != "defined" or len(point.get("position", ())) != 3:
            raise InputError(f"Its point {number} has not been placed. Place it, or delete it from both lists.")
    positions = np.array([point["position"] for point in points], float).reshape(-1, 3)
    return positions * scale_of(lists[0])
