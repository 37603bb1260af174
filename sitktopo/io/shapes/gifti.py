"""GIFTI surfaces."""

import base64
import binascii
import re
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from sitktopo.core.machine import require_memory
from sitktopo.core.spline import Array
from sitktopo.errors import InputError
from sitktopo.io.geometry import FLIP, inverted, linear_from
from sitktopo.io.shapes.base import Move, Shape
from sitktopo.io.tables.text import list_bytes

UNKNOWN, SCANNER = 0, 1
# The axes of FreeSurfer's surface coordinates, as columns.
SURFACE_AXES = np.array([[-1.0, 0, 0], [0, 0, 1], [0, -1, 0]])


def read_gifti(path: Path) -> Shape:
    import nibabel

    content = list_bytes(path)
    if b"ExternalFileBinary" in content or b"<!ENTITY" in content:
        raise InputError("It keeps its data outside the file, or declares entities. Save it as one plain file.")
    require_memory(8 * _expanded(content), "Reading this surface")
    surface: Any = nibabel.GiftiImage.from_bytes(content)
    arrays = surface.get_arrays_from_intent("pointset")
    if len(arrays) != 1:
        raise InputError(f"It holds {len(arrays)} sets of vertices, and a surface has one.")
    to_lps = FLIP @ _to_scanner(arrays[0])

    def write(path: Path, points: Array, move: Move) -> None:
        arrays[0].data = linear_from(inverted(to_lps)).apply(points).astype(np.float32)
        path.write_bytes(surface.to_bytes())

    return Shape(linear_from(to_lps).apply(arrays[0].data.astype(float).reshape(-1, 3)), write)


def _expanded(content: bytes) -> int:
    """nibabel expands each array at once, however large it gets."""
    total = len(content)
    for data in re.findall(rb"<Data>([^<]*)</Data>", content):
        with suppress(binascii.Error, zlib.error):
            stream, rest = zlib.decompressobj(), base64.b64decode(data)
            while piece := stream.decompress(rest, 1 << 24):
                total, rest = total + len(piece), stream.unconsumed_tail
                require_memory(total, "Reading this surface")
    return total


def _to_scanner(vertices: Any) -> Array:
    """FreeSurfer's vertices are counted from their volume's centre, unless they say otherwise."""
    system, meta, matrix = vertices.coordsys, vertices.meta, np.eye(4)
    if "VolGeomC_R" in meta and not (system and system.dataspace == SCANNER):
        *axes, centre = ([float(meta[f"VolGeom{vector}_{axis}"]) for axis in "RAS"] for vector in "XYZC")
        matrix[:3, :3], matrix[:3, 3] = np.transpose(axes) @ SURFACE_AXES.T, centre
    elif system and system.dataspace == UNKNOWN and system.xformspace == SCANNER:
        matrix = np.array(system.xform, float).reshape(4, 4)
    return matrix
