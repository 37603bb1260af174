"""Images that are cut short in ways that ITK doesn't notice: it fills them with zeros, or drops their last slices."""

import re
import struct
from pathlib import Path
from typing import BinaryIO

from sitktopo.errors import InputError
from sitktopo.io.containers.text_headers import DATA_KEYS, Header, files_of
from sitktopo.io.suffixes import ANY_TIFF, META, NRRD, has_suffix

PIECE = 1 << 20
SHORT = "it is shorter than its header says"
# The bytes of each of TIFF's types of value.
TIFF_SIZES = dict(enumerate((1, 1, 2, 4, 8, 1, 1, 2, 4, 8, 4, 8, 4, 0, 0, 8, 8, 8), 1))


def check_whole(path: Path, header: Header, values: int, value_bytes: int) -> None:
    """`values` counts each voxel's components."""
    if has_suffix(path, (".vtk",)):
        _check_vtk(path, values, value_bytes)
    elif has_suffix(path, ANY_TIFF):
        with path.open("rb") as stream:
            _check_tiff(stream, path.stat().st_size)
    elif has_suffix(path, (*META, *NRRD)):
        detached = files_of(path)[1:]
        if detached and has_suffix(path, NRRD) and not header.listed and list(header.entries)[-1] not in DATA_KEYS:
            _count_words(path, 0, 0)
        is_text = header.entries.get("binarydata", "").startswith(("F", "f", "0"))
        if is_text and header.integer("elementnumberofchannels") > 1:
            raise InputError("ITK reads only the first numbers of a MetaImage of vectors in text. Save it as binary.")
        is_text |= header.entries.get("encoding", "").lower() in ("ascii", "text", "txt")
        start = 0 if detached else header.length
        if is_text and sum(_count_words(each, start, values) for each in detached or [path]) < values:
            raise EOFError(SHORT)


def _check_vtk(path: Path, values: int, value_bytes: int) -> None:
    with path.open("rb") as stream:
        text = stream.read(1 << 16)
    # The second line is a title, which may say anything.
    form = re.match(rb"(?is)[^\n]*\n[^\n]*\n\s*(ascii|binary)", text)
    last = re.compile(rb"(?im)^(?:vectors|tensors|color_scalars|scalars)[^\n]*\n(?:\s*lookup_table[^\n]*\n)?")
    header = last.search(text, form.end()) if form else None
    if not (form and header):
        raise EOFError("its header has no end")
    if form[1].lower() == b"ascii":
        stored = _count_words(path, header.end(), values)
    else:
        stored = (path.stat().st_size - header.end()) // value_bytes
    if stored < values:
        raise EOFError(SHORT)


def _count_words(path: Path, start: int, needed: int) -> int:
    """A last word that the file ends in may have lost digits, unless more than are needed come before it."""
    count, is_open = 0, False
    with path.open("rb") as stream:
        stream.seek(start)
        while piece := stream.read(PIECE).replace(b",", b" "):
            count += len(piece.split()) - (is_open and not piece[:1].isspace())
            is_open = not piece[-1:].isspace()
    if is_open and not count > needed > 0:
        raise EOFError("its last line has no end, so a number may have lost digits; if it is whole, add a line break")
    return count


def _check_tiff(stream: BinaryIO, size: int) -> None:
    """Each page's directory must be there, with the values that it points to. ITK does notice missing pixels."""
    order = "<" if stream.read(2) == b"II" else ">"

    def read(layout: str) -> tuple[int, ...]:
        raw = stream.read(struct.calcsize(order + layout))
        if len(raw) < struct.calcsize(order + layout):
            raise EOFError(SHORT)
        return struct.unpack(order + layout, raw)

    is_big = read("H") == (43,)
    offset, count, inline = ("Q", "Q", 8) if is_big else ("I", "H", 4)
    page, seen = read("4x" * is_big + offset)[0], set()
    while page and page not in seen:
        seen.add(page)
        stream.seek(min(page, size))
        for _ in range(read(count)[0]):
            kind, length, start = read(f"2xH2{offset}")
            length *= TIFF_SIZES.get(kind, 0)
            if length > inline and start + length > size:
                raise EOFError(SHORT)
        (page,) = read(offset)
