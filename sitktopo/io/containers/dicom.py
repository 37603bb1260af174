"""DICOM files through pydicom, which by itself reads a file that was cut short as far as it goes."""

import os
import struct
import warnings
import zlib
from pathlib import Path
from typing import Any

from sitktopo.core.machine import require_memory
from sitktopo.io.guards.sizes import GREATEST_EXPANSION

UNDEFINED_LENGTH = 0xFFFFFFFF
START = 132


def has_preamble(start: bytes) -> bool:
    return start[128:START] == b"DICM"


def is_dicom(start: bytes) -> bool:
    """From a file's first `START` bytes, or more."""
    return has_preamble(start) or any(_begins_with_elements(start, order) for order in "<>")


def is_dicom_file(path: Path) -> bool:
    if not os.access(path, os.R_OK) or not path.is_file():
        return False
    with path.open("rb") as stream:
        return is_dicom(stream.read(START))


def _begins_with_elements(start: bytes, order: str) -> bool:
    """With no preamble, a file begins with a short element of its meta information or identification, and another."""
    if len(start) < START:
        return False
    group, element, length = struct.unpack_from(f"{order}2HI", start)
    if start[4:6] == b"OB":
        length = struct.unpack_from(f"{order}I", start, 8)[0] + 4
    elif start[4:6] in (b"UL", b"CS", b"DA", b"TM", b"UI"):
        (length,) = struct.unpack_from(f"{order}H", start, 6)
    if group not in (2, 8) or element > 0x18 or length > START - 12:
        return False
    following = struct.unpack_from(f"{order}2H", start, 8 + length)
    return (group, element) < following <= (8, 0x70) and following[0] in (2, 8)


def read_dataset(path: Path, pixels: bool = True) -> Any:
    """It has a preamble and names its transfer syntax, whether or not the file does."""
    import pydicom

    size = path.stat().st_size
    # It warns of every value that breaks the standard's rules of form, as those of many scanners do.
    with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        stream: Any = _Bounded(file, size)
        try:
            require_memory(size * (GREATEST_EXPANSION if _is_deflated(stream) else 3), "Reading this DICOM file")
            dataset: Any = pydicom.dcmread(stream, stop_before_pixels=not pixels, force=True)
        except (OSError, struct.error, zlib.error) as error:
            raise EOFError(str(error)) from error
        _refuse_cut(dataset)
        # It would keep the stream, which can't be copied.
        dataset.filename, dataset.buffer = str(path), None
        if not dataset.file_meta.get("TransferSyntaxUID"):
            complete_meta(dataset, _syntax_found(dataset))
        dataset.preamble = dataset.preamble or bytes(128)
    return dataset


def _is_deflated(stream: Any) -> bool:
    from pydicom import filereader, uid

    filereader.read_preamble(stream, force=True)
    meta = filereader.read_dataset(stream, False, True, stop_when=lambda tag, *_, **__: tag.group != 2)
    stream.seek(0)
    return bool(meta.get("TransferSyntaxUID") == uid.DeflatedExplicitVRLittleEndian)


def _syntax_found(dataset: Any) -> str:
    from pydicom import uid

    is_implicit, is_little = getattr(dataset, "original_encoding", None) or (
        dataset.is_implicit_VR,
        dataset.is_little_endian,
    )
    if is_implicit:
        return uid.ImplicitVRLittleEndian
    return uid.ExplicitVRLittleEndian if is_little else uid.ExplicitVRBigEndian


def complete_meta(dataset: Any, syntax: str) -> None:
    """Give a data set what a file has before it."""
    import pydicom

    dataset.preamble, dataset.file_meta = bytes(128), pydicom.dataset.FileMetaDataset()
    dataset.file_meta.update({"FileMetaInformationGroupLength": 0, "FileMetaInformationVersion": b"\0\1"})
    dataset.file_meta.TransferSyntaxUID = syntax
    dataset.file_meta.ImplementationClassUID = pydicom.uid.PYDICOM_IMPLEMENTATION_UID


class _Bounded:
    """A stream that allocates no more than it holds, whatever length an element claims."""

    def __init__(self, stream: Any, size: int) -> None:
        self._stream, self._size, self.seek, self.tell = stream, size, stream.seek, stream.tell

    def read(self, count: int = -1) -> bytes:
        return bytes(self._stream.read(min(count, self._size)))


def _refuse_cut(dataset: Any) -> None:
    for tag in dataset.keys():  # noqa: SIM118 (iterating over a dataset would convert its elements)
        raw = dataset.get_item(tag)
        if raw.is_raw and raw.length not in (UNDEFINED_LENGTH, len(raw.value or b"")):
            raise EOFError(f"it ends within its element {tag}")


def write_dataset(path: Path, dataset: Any) -> None:
    """In the transfer syntax that it names."""
    import pydicom

    # Slicer has the older pydicom, which takes the encoding from here.
    if pydicom.__version__.startswith("2."):
        syntax = dataset.file_meta.TransferSyntaxUID
        dataset.is_little_endian, dataset.is_implicit_VR = syntax.is_little_endian, syntax.is_implicit_VR
    with warnings.catch_warnings(action="ignore"):
        dataset.save_as(path)
