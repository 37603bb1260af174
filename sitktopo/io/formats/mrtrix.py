"""MRtrix's deformations: RAS positions, in NIfTI or in its own format."""

import re
from pathlib import Path
from typing import IO, Any

import numpy as np
import SimpleITK as sitk

from sitktopo.errors import InputError
from sitktopo.io.arrays import ArrayField, Layout
from sitktopo.io.containers.packed import opened, read_array, read_rest
from sitktopo.io.containers.text import exactly, numbers_in
from sitktopo.io.containers.text_headers import LONGEST_HEADER
from sitktopo.io.conventions import Convention, Encoding
from sitktopo.io.formats.array_based import ArrayFormat, stored_array
from sitktopo.io.formats.base import Deformation, DeformationFile, FileOptions, Format, Source
from sitktopo.io.geometry import FLIP, grid_from, matrix_of
from sitktopo.io.suffixes import has_suffix
from sitktopo.toolkits.simple_itk import SimpleItk

MRTRIX = Convention(
    "mrtrix", "RAS positions, as mrregister writes", Encoding.ras_positions, placement="nifti", has_time_axis=False
)
MAGIC = b"mrtrix image"
# The entries that describe the voxels. Any others are kept as they are.
OWN = ("dim", "vox", "layout", "datatype", "transform", "scaling", "file")


class Mif(Format):
    files = "a .mif file"
    tool = MRTRIX
    field_suffixes = (".mif", ".mif.gz")

    def recognises(self, source: Source) -> bool:
        return source.start.startswith(MAGIC) or has_suffix(source.path, self.field_suffixes)

    def holds(self, path: Path, convention: Convention) -> bool:
        return convention is MRTRIX and has_suffix(path, self.field_suffixes)

    def read(self, source: Source, options: FileOptions) -> DeformationFile:
        with opened(source.path) as stream:
            lines = _header(stream)
            array = _voxels(stream, source.path, dict(lines))
            read_rest(stream)
        rows = [_numbers(value) for key, value in lines if key == "transform"]
        if len(rows) < 3:
            raise InputError("Its header has no transform, so it has no place in physical space.")
        if "2displacement" in "".join([value for key, value in lines if key == "command_history"][-1:]):
            raise InputError(
                "It holds displacements, and mrtransform takes positions. Convert it: "
                f"warpconvert {source.path} displacement2deformation warp.mif"
            )
        matrix = np.vstack([*rows[:3], [0, 0, 0, 1]]) * [*_numbers(dict(lines)["vox"])[:3], 1]
        grid = grid_from(FLIP @ matrix, array.shape[:3])
        field = ArrayField.of(array, MRTRIX, Layout(array.shape, grid.size), grid, None)
        return DeformationFile(field.image, field, [(key, value) for key, value in lines if key not in OWN])

    def write(self, path: Path, content: Deformation, options: FileOptions, like: DeformationFile | None) -> None:
        assert isinstance(content, sitk.Image)
        grid, like = SimpleItk().grid(content), like if like and like.format is self else None
        if grid.dimension != 3:
            raise InputError("MRtrix's deformations are 3-D, and this field is 2-D.")
        array = stored_array(content, MRTRIX.encoding(grid, None), Layout((*grid.size, 3), grid.size), like)
        lines = [
            ("dim", exactly(array.shape).replace(" ", ",")),
            ("vox", exactly([*grid.spacing, 1]).replace(" ", ",")),
            ("layout", "+0,+1,+2,+3"),
            ("datatype", f"Float{8 * array.itemsize}LE"),
            *(
                ("transform", exactly(row).replace(" ", ","))
                for row in (FLIP @ matrix_of(grid) / [*grid.spacing, 1])[:3]
            ),
            *(like.header if like else ()),
        ]
        head = MAGIC + "".join(f"\n{key}: {value}" for key, value in lines).encode(errors="surrogateescape")
        start = (len(head) // 16 + 4) * 16
        with opened(path, "wb") as stream:
            stream.write((head + b"\nfile: . %d\nEND\n" % start).ljust(start, b"\0"))
            stream.write(np.ascontiguousarray(array.T, array.dtype.newbyteorder("<")).data)


def _numbers(value: str) -> Any:
    return numbers_in(value.replace(",", " "))


def _header(stream: IO[bytes]) -> list[tuple[str, str]]:
    if stream.readline(100).strip() != MAGIC:
        raise ValueError("it doesn't begin as MRtrix's images do")
    lines: list[tuple[str, str]] = []
    while stream.tell() < LONGEST_HEADER and (line := stream.readline(LONGEST_HEADER)):
        key, colon, value = line.decode(errors="surrogateescape").partition(":")
        if key.strip() == "END":
            return lines
        if colon and not key.startswith("#"):
            lines.append((key.strip().lower() if key.strip().lower() in OWN else key.strip(), value.strip()))
    raise EOFError("its header has no end")


def _voxels(stream: IO[bytes], path: Path, header: dict[str, str]) -> Any:
    """Indexed as `dim` lists the axes. `layout` gives each axis its rank in the file, and a minus if it runs back."""
    shape, steps = tuple(map(int, header["dim"].split(","))), [each.strip() for each in header["layout"].split(",")]
    if shape[3:] != (3,):
        raise InputError(
            f"It has the shape {shape}, and a deformation has X,Y,Z,3. If it is from -nl_warp_full, convert it: "
            f"warpconvert {path} warpfull2deformation -template FIXED warp.mif"
        )
    kind, (name, start) = re.fullmatch(r"float(32|64)([lb])e", header["datatype"].lower()), header["file"].split()
    if not kind or name != "." or "scaling" in header:
        raise InputError(
            f"Only plain floats in one file are supported. Convert it: "
            f"mrconvert {path} -datatype float32 -scaling 0,1 warp.mif"
        )
    ranks = [abs(int(step)) for step in steps]
    if sorted(ranks) != [0, 1, 2, 3] or not stream.tell() <= int(start) <= LONGEST_HEADER:
        raise ValueError("its layout or its offset is impossible")
    stream.seek(int(start))
    stored_as = np.dtype(f"{'<' if kind[2] == 'l' else '>'}f{int(kind[1]) // 8}")
    array = read_array(stream, path, tuple(shape[axis] for axis in np.argsort(ranks)), stored_as).transpose(ranks)
    return np.flip(array, tuple(axis for axis, step in enumerate(steps) if step.startswith("-")))


FORMATS = ArrayFormat(MRTRIX), Mif()
