"""MRtrix's image files: a text header, and then the voxels in any order of axes."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from sitktopo.core.grid import Grid
from sitktopo.errors import InputError
from sitktopo.io.containers.packed import opened, read_array, read_rest
from sitktopo.io.containers.text import exactly, numbers_in
from sitktopo.io.containers.text_headers import LONGEST_HEADER
from sitktopo.io.geometry import FLIP, grid_from, matrix_of
from sitktopo.io.suffixes import MIH, has_suffix

MAGIC = b"mrtrix image"
# The entries that describe the voxels.
OWN = ("dim", "vox", "layout", "datatype", "transform", "scaling", "file")
DATA_TYPE = re.compile(r"(u?int(?=8$|16.)|(?:u?int|float)(?=32.|64.))(\d+)(le|be)?")
KINDS = {"float": "f", "int": "i", "uint": "u"}


@dataclass(frozen=True)
class MifHeader:
    lines: tuple[tuple[str, str], ...]

    def all(self, key: str) -> list[str]:
        return [value for name, value in self.lines if name == key]

    def __getitem__(self, key: str) -> str:
        return dict(self.lines)[key]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(int, self["dim"].split(",")))

    @property
    def others(self) -> tuple[tuple[str, str], ...]:
        """The entries that don't describe the voxels."""
        return tuple((key, value) for key, value in self.lines if key not in OWN)

    @property
    def grid(self) -> Grid:
        rows = [_numbers(value) for value in self.all("transform")]
        if len(rows) < 3:
            raise InputError("Its header has no transform, so it has no place in physical space.")
        spacing = [*_numbers(",".join(self["vox"].split(",")[:3])), 1, 1][:3]
        return grid_from(FLIP @ (np.vstack([*rows[:3], [0, 0, 0, 1]]) * [*spacing, 1]), (*self.shape, 1, 1)[:3])


def read_mif_header(path: Path) -> MifHeader:
    with opened(path) as stream:
        return _header(stream, path)


def read_mif(path: Path) -> tuple[MifHeader, NDArray[Any]]:
    """The voxels are indexed as `dim` lists the axes, and have their real values."""
    with opened(path) as stream:
        header = _header(stream, path)
        if has_suffix(path, MIH):
            array = _voxels_beside(path, header)
        elif (place := header["file"].split())[0] != ".":
            raise InputError(f"Its voxels lie in another file. Convert it: mrconvert {path} plain.mif")
        else:
            array = _voxels(stream, path, header, int(place[1]))
            read_rest(stream)
    offset, scale = _numbers(header["scaling"]) if header.all("scaling") else (0, 1)
    return header, array if (offset, scale) == (0, 1) else offset + scale * array.astype(float)


def write_mif(
    path: Path, array: NDArray[Any], grid: Grid, others: Sequence[tuple[str, str]] = (), step: float = 1
) -> None:
    """The array is indexed x, y, z, and then by any further axes, whose spacing is `step`."""
    kind = next(name for name, letter in KINDS.items() if letter == array.dtype.kind)
    lines = [
        ("dim", _listed(array.shape)),
        ("vox", _listed([*grid.spacing, *[step] * (array.ndim - 3)])),
        ("layout", ",".join(f"+{axis}" for axis in range(array.ndim))),
        ("datatype", f"{kind.title().replace('Ui', 'UI')}{8 * array.itemsize}{'LE' * (array.itemsize > 1)}"),
        *(("transform", _listed(row)) for row in (FLIP @ matrix_of(grid) / [*grid.spacing, 1])[:3]),
        *others,
    ]
    head = MAGIC + "".join(f"\n{key}: {value}" for key, value in lines).encode(errors="surrogateescape")
    start = (len(head) // 16 + 4) * 16
    with opened(path, "wb") as stream:
        stream.write((head + b"\nfile: . %d\nEND\n" % start).ljust(start, b"\0"))
        stream.write(np.ascontiguousarray(array.T, array.dtype.newbyteorder("<")).data)


def _numbers(value: str) -> Any:
    return numbers_in(value.replace(",", " "))


def _listed(numbers: Any) -> str:
    return exactly(numbers).replace(" ", ",")


def _header(stream: IO[bytes], path: Path) -> MifHeader:
    if stream.readline(100).strip() != MAGIC:
        raise ValueError("it doesn't begin as MRtrix's images do")
    lines: list[tuple[str, str]] = []
    while stream.tell() < LONGEST_HEADER and (line := stream.readline(LONGEST_HEADER)):
        key, colon, value = line.decode(errors="surrogateescape").partition(":")
        if key.strip() == "END":
            return MifHeader(tuple(lines))
        if colon and not key.startswith("#"):
            lines.append((key.strip().lower() if key.strip().lower() in OWN else key.strip(), value.strip()))
    if has_suffix(path, MIH):
        return MifHeader(tuple(lines))
    raise EOFError("its header has no end")


def _voxels_beside(path: Path, header: MifHeader) -> NDArray[Any]:
    if len(header.all("file")) > 1:
        raise InputError(f"Its voxels lie in several files. Convert it: mrconvert {path} plain.mif")
    name, start = (*header["file"].split(), "0")[:2]
    if not (data := path.parent / name).is_file():
        raise InputError(f"Its voxels lie in {name}, which is missing. Put that file beside it.")
    with data.open("rb") as stream:
        return _voxels(stream, data, header, int(start))


def _voxels(stream: IO[bytes], path: Path, header: MifHeader, start: int) -> NDArray[Any]:
    """`layout` gives each axis its rank in the file, and a minus if it runs back."""
    shape, steps = header.shape, [each.strip() for each in header["layout"].split(",")]
    kind = DATA_TYPE.fullmatch(header["datatype"].lower())
    if not (kind or header["datatype"].lower() == "bit"):
        raise InputError(
            f"It holds {header['datatype']}, and only real numbers are read. Take their magnitude with mrcalc."
        )
    ranks = [abs(int(step)) for step in steps]
    if sorted(ranks) != list(range(len(shape))) or min(shape) < 1 or not stream.tell() <= start <= LONGEST_HEADER:
        raise ValueError("its layout or its offset is impossible")
    stream.seek(start)
    stored = tuple(shape[axis] for axis in np.argsort(ranks))
    if kind:
        stored_as = np.dtype(f"{'>' if kind[3] == 'be' else '<'}{KINDS[kind[1]]}{int(kind[2]) // 8}")
        array = read_array(stream, path, stored, stored_as)
    else:
        count = math.prod(shape)
        packed = read_array(stream, path, ((count + 7) // 8,), np.dtype("u1"))
        array = np.unpackbits(packed, count=count).reshape(stored, order="F")
    return np.flip(array.transpose(ranks), tuple(axis for axis, step in enumerate(steps) if step.startswith("-")))
