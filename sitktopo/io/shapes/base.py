"""What a file of points or of a surface is."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sitktopo.core.spline import Array
from sitktopo.io.geometry import RAS_TO_LPS

# From LPS points, one a row, to where they go.
Move = Callable[[Array], Array]


class Shape(NamedTuple):
    """`points` are in LPS millimetres. `write` takes a path, their new places, and the map for any points near them."""

    points: Array
    write: Callable[[Path, Array, Move], None]


def signs_in(header: bytes) -> Array:
    """Slicer names a surface's space in its header, and takes any other to be in LPS."""
    return RAS_TO_LPS if re.search(rb"SPACE=RAS", header) else np.ones(3)
