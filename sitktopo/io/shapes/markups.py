"""Slicer's .mrk.json files."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from sitktopo.core.spline import Array
from sitktopo.errors import InputError
from sitktopo.io.geometry import RAS_TO_LPS
from sitktopo.io.shapes.base import Move, Shape
from sitktopo.io.tables.text import list_bytes

MILLIMETRES = {"mm": 1.0, "um": 0.001}


def scale_of(markup: dict[str, Any]) -> Array:
    """From its coordinates to LPS millimetres."""
    space, units = markup.get("coordinateSystem", "LPS"), markup.get("coordinateUnits", "mm")
    units = units if isinstance(units, str) else units[0]
    if space not in ("LPS", "RAS") or units not in MILLIMETRES:
        raise InputError(f"Its points are in {space}, {units}. Save them in LPS or RAS, in mm.")
    return MILLIMETRES[units] * (RAS_TO_LPS if space == "RAS" else np.ones(3))


def read_markups(path: Path) -> Shape:
    content, placed = json.loads(list_bytes(path)), []
    for markup in content["markups"]:
        if markup.get("type") in ("ROI", "Plane"):
            raise InputError(f"It holds Slicer's {markup['type']}, which doesn't stay one when it is deformed.")
        points = [each for each in markup.get("controlPoints", []) if "position" in each]
        placed += [(each, scale_of(markup)) for each in points if each.get("positionStatus", "defined") == "defined"]

    def write(path: Path, points: Array, move: Move) -> None:
        for (each, scale), point in zip(placed, points, strict=True):
            each["position"] = (point / scale).tolist()
        path.write_text(json.dumps(content, indent=4) + "\n")

    return Shape(np.array([np.reshape(each["position"], 3) * scale for each, scale in placed]).reshape(-1, 3), write)
