"""STL surfaces, in binary or in text."""

import re
from pathlib import Path

import numpy as np

from sitktopo.core.machine import require_memory
from sitktopo.core.spline import Array
from sitktopo.io.shapes.base import Move, Shape, signs_in

FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
HEADER_BYTES = 84
VECTOR = re.compile(rb"\b(facet\s+normal|vertex)\s+(\S+)\s+(\S+)\s+(\S+)", re.IGNORECASE)


def read_stl(path: Path) -> Shape:
    require_memory(20 * path.stat().st_size, "Reading this surface")
    content = path.read_bytes()
    # A binary file may begin with "solid" too, so its length tells.
    if len(content) == HEADER_BYTES + FACET.itemsize * int.from_bytes(content[80:HEADER_BYTES], "little"):
        return _binary(content)
    if (
        not re.match(rb"(\xef\xbb\xbf)?\s*solid", content, re.IGNORECASE)
        or b"endsolid" not in content.rstrip().rpartition(b"\n")[2].lower()
    ):
        raise EOFError("it is shorter or longer than its header says")
    return _text(content)


def _normals(corners: Array) -> Array:
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    return np.asarray(normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300))


def _binary(content: bytes) -> Shape:
    facets, signs = np.frombuffer(content, FACET, offset=HEADER_BYTES).copy(), signs_in(content[:80])

    def write(path: Path, points: Array, move: Move) -> None:
        facets["corners"] = corners = (points * signs).reshape(-1, 3, 3)
        facets["normal"] = _normals(corners)
        path.write_bytes(content[:HEADER_BYTES] + facets.tobytes())

    return Shape(facets["corners"].reshape(-1, 3) * signs, write)


def _text(content: bytes) -> Shape:
    found, signs = VECTOR.findall(content), signs_in(content.partition(b"\n")[0])
    if [each[0].lower() == b"vertex" for each in found] != [False, True, True, True] * (len(found) // 4):
        raise ValueError("one of its facets lacks its normal or a corner")
    stored = np.array([each[1:] for each in found], float).reshape(-1, 4, 3)

    def write(path: Path, points: Array, move: Move) -> None:
        corners = (points * signs).reshape(-1, 3, 3)
        vectors = iter(np.concatenate([_normals(corners)[:, None], corners], axis=1).reshape(-1, 3).tolist())
        path.write_bytes(VECTOR.sub(lambda old: old[1] + b" %.9g %.9g %.9g" % tuple(next(vectors)), content))

    return Shape(stored[:, 1:].reshape(-1, 3) * signs, write)
