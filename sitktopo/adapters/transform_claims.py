"""What a transform file claims. ITK allocates a spline's or a field's grid before it looks at the parameters."""

import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sitktopo.adapters.claims import check_voxels
from sitktopo.adapters.suffixes import HDF5, TEXT_TRANSFORMS, has_suffix
from sitktopo.adapters.transforms import refuse_many_parts
from sitktopo.machine import require_memory


class Part(NamedTuple):
    """Its kind, its first fixed parameters, and the most parameters that the file can hold for it."""

    kind: str
    fixed: list[float]
    stored: int


def check_transforms(path: Path) -> None:
    parts = _text_parts if has_suffix(path, TEXT_TRANSFORMS) else _hdf5_parts if has_suffix(path, HDF5) else _mat_parts
    for number, part in enumerate(parts(path)):
        refuse_many_parts(number)
        if grid := re.search(r"(?:BSpline|(Velocity)?Field)\w*?_(\d)(?:_\d)*\s*$", part.kind[:200]):
            size = part.fixed[: int(grid[2]) + bool(grid[1])]
            if not all(0 <= length < 2**63 for length in size):
                raise ValueError(f"its header claims the size {size}")
            check_voxels(tuple(map(round, size)), 8 * int(grid[2]), 8 * part.stored)


def _text_parts(path: Path) -> Iterator[Part]:
    size, kind, is_open = path.stat().st_size, "", False
    require_memory(4 * size, "Reading it")
    with path.open(encoding="latin-1") as stream:
        for line in stream:
            key, _, value = line.lstrip()[:1000].partition(":")
            if key.strip() == "Transform":
                if is_open:
                    yield Part("", [], 0)
                kind, is_open = value, True
            elif key.strip() == "FixedParameters":
                # A parameter takes a digit and a space at least.
                yield Part(kind, [float(word) for word in value.split()[:4]], size // 2)
                is_open = False


def _hdf5_parts(path: Path) -> Iterator[Part]:
    import h5py

    total = 0
    with h5py.File(path, "r") as content:
        for group in content["TransformGroup"].values():
            # Older ITK misspelt the start of these names.
            fixed = [each for key, each in group.items() if key.endswith("FixedParameters")]
            stored = sum(each.size for key, each in group.items() if key.endswith("Parameters"))
            total += stored
            require_memory(16 * total, "Its header claims so many parameters that reading them")
            yield Part(group["TransformType"][0].decode(), fixed[0][:4].tolist() if fixed else [], stored)


def _mat_parts(path: Path) -> Iterator[Part]:
    """MATLAB's version 4. Each part is two named columns: its parameters, then its fixed ones."""
    size, kind, stored = path.stat().st_size, None, 0
    with path.open("rb") as stream:
        while len(raw := stream.read(20)) == 20:
            order = "<" if 0 <= struct.unpack("<i", raw[:4])[0] < 1000 else ">"
            code, rows, columns, _, name_length = struct.unpack(f"{order}5I", raw)
            width = 4 if code % 100 // 10 else 8
            if name_length + rows * max(columns, 1) * width > size - stream.tell():
                raise EOFError("it is shorter than its header says")
            name, values = stream.read(name_length).decode("latin-1").rstrip("\0"), stream.read(rows * columns * width)
            if kind is not None:
                yield Part(kind, np.frombuffer(values, f"{order}f{width}")[:4].tolist(), stored)
            kind, stored = name if kind is None else None, rows
