"""Legacy VTK meshes. Only the points and their normals are replaced, which no library does without losing the rest."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sitktopo.core.machine import require_memory
from sitktopo.core.spline import Array
from sitktopo.errors import InputError
from sitktopo.io.geometry import RAS_TO_LPS
from sitktopo.io.shapes.base import Move, Shape, signs_in

HEADER = re.compile(
    rb"# vtk DataFile Version (\d+)[^\n]*\n([^\n]*)\n\s*(ASCII|BINARY)\s+DATASET\s+(POLYDATA|UNSTRUCTURED_GRID)", re.I
)
LINE, WORD = re.compile(rb"\s*+([^\n]*)\n"), re.compile(rb"\S+(?=\s)")
BYTES = {
    "char": 1,
    "short": 2,
    "int": 4,
    "vtkidtype": 4,
    "float": 4,
    "long": 8,
    "double": 8,
    "vtktypeint32": 4,
    "vtktypeint64": 8,
    "vtktypeuint64": 8,
}
CELLS = ("VERTICES", "LINES", "POLYGONS", "TRIANGLE_STRIPS", "CELLS")
COMPONENTS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1}
# In millimetres. Normals follow the map's differences over this step.
STEP = 1e-3


class Block(NamedTuple):
    """Where an array's values lie in the file."""

    name: str
    kind: str
    span: slice


def is_mesh(path: Path) -> bool:
    with path.open("rb") as stream:
        return bool(HEADER.match(stream.read(1024)))


class _Reader:
    def __init__(self, content: bytes) -> None:
        header = HEADER.match(content)
        if not header:
            raise ValueError("it doesn't begin as VTK's meshes do")
        self.content, self.at, self.title = content, header.end(), header[2]
        self.is_binary, self._has_offsets = header[3].upper() == b"BINARY", int(header[1]) >= 5

    def blocks(self) -> Iterator[Block]:
        count, owner = 0, ""
        while self.content[self.at : self.at + 4096].strip():
            key, *words = self._line()
            key = key.upper()
            if key == "POINTS":
                yield self._values(key, 3 * int(words[0]), words[1])
            elif key in CELLS and self._has_offsets:
                yield from (self._values(key, int(length), self._line()[1]) for length in words[:2])
            elif key in (*CELLS, "CELL_TYPES"):
                yield self._values(key, int(words[-1]), "int")
            elif key in ("POINT_DATA", "CELL_DATA"):
                count, owner = int(words[0]), key
            elif key in COMPONENTS:
                yield self._values(f"{owner} {key}", COMPONENTS[key] * count, words[1])
            elif key == "SCALARS":
                self._line()
                yield self._values(key, int([*words, "1"][2]) * count, words[1])
            elif key in ("COLOR_SCALARS", "LOOKUP_TABLE"):
                yield self._values(key, int(words[1]) * (4 if key == "LOOKUP_TABLE" else count), "char")
            elif key == "TEXTURE_COORDINATES":
                yield self._values(key, int(words[1]) * count, words[2])
            elif key == "FIELD":
                for _ in range(int(words[1])):
                    name, components, tuples, kind = self._line()
                    yield self._values(f"FIELD {name}", int(components) * int(tuples), kind)
            else:
                raise InputError(f"It has a section {key[:40]!r}, which is not supported.")

    def _line(self) -> list[str]:
        if not (line := LINE.match(self.content, self.at)):
            raise EOFError("it ends within a section")
        self.at = line.end()
        return line[1].decode("latin-1").split()

    def _values(self, name: str, count: int, kind: str) -> Block:
        start, kind = self.at, kind.lower().removeprefix("unsigned_").removeprefix("signed_")
        if kind not in (*BYTES, "string"):
            raise InputError(f"It has values of the type {kind[:40]!r}, which is not supported.")
        if not 0 <= count <= len(self.content):
            raise EOFError("it is shorter than its header says")
        if kind == "string":
            for _ in range(count):
                self._skip_string()
        elif self.is_binary:
            self.at += count * BYTES[kind]
        else:
            words = WORD.finditer(self.content, start)
            ends = [word.end() for _, word in zip(range(count), words, strict=False)]
            self.at = len(self.content) + 1 if len(ends) < count else max(ends, default=start)
        if self.at > len(self.content):
            raise EOFError("it is shorter than its header says")
        block = Block(name, kind, slice(start, self.at))
        if notes := re.compile(rb"\s*METADATA.*?\n\r?\n", re.DOTALL).match(self.content, self.at):
            self.at = notes.end()
        return block

    def _skip_string(self) -> None:
        if not self.is_binary:
            self.at = self.content.index(b"\n", self.at) + 1
            return
        # The first two bits say how many bytes hold the length.
        width = 8 >> (self.content[self.at] >> 6)
        self.at += width + int.from_bytes(self.content[self.at : self.at + width]) % 2 ** (8 * width - 2)

    def vectors(self, block: Block) -> Array:
        if block.kind not in ("float", "double"):
            raise InputError(f"Its points or normals are of the type {block.kind}, which can't hold them once moved.")
        raw = self.content[block.span]
        values = np.frombuffer(raw, f">f{BYTES[block.kind]}") if self.is_binary else np.array(raw.split())
        return values.astype(float).reshape(-1, 3)

    def encoded(self, block: Block, vectors: Array) -> bytes:
        if self.is_binary:
            return vectors.astype(f">f{BYTES[block.kind]}").tobytes()
        return b"\n".join(b"%.9g %.9g %.9g" % tuple(vector) for vector in vectors.tolist())


def read_vtk(path: Path) -> Shape:
    require_memory(30 * path.stat().st_size, "Reading this mesh")
    reader = _Reader(path.read_bytes())
    blocks = {block.name: block for block in reader.blocks()}
    if "POINTS" not in blocks:
        raise EOFError("it lacks its points")
    space = blocks.get("FIELD SPACE")
    signs = RAS_TO_LPS if space and b"RAS" in reader.content[space.span] else signs_in(reader.title)
    before = reader.vectors(blocks["POINTS"]) * signs
    normals = reader.vectors(blocks["POINT_DATA NORMALS"]) * signs if "POINT_DATA NORMALS" in blocks else None

    def write(path: Path, points: Array, move: Move) -> None:
        changed, content = {"POINTS": points}, reader.content
        if normals is not None:
            x, y, z = (move(before + STEP * axis) - points for axis in np.eye(3))
            turned = (
                normals[:, :1] * np.cross(y, z) + normals[:, 1:2] * np.cross(z, x) + normals[:, 2:] * np.cross(x, y)
            )
            changed["POINT_DATA NORMALS"] = turned / np.maximum(np.linalg.norm(turned, axis=1, keepdims=True), 1e-300)
        for name in sorted(changed, key=lambda name: -blocks[name].span.start):
            span = blocks[name].span
            content = content[: span.start] + reader.encoded(blocks[name], changed[name] * signs) + content[span.stop :]
        path.write_bytes(content)

    if normals is not None and normals.shape != before.shape:
        raise ValueError("it has another number of normals than of points")
    return Shape(before, write)
