"""DICOM files through pydicom, which by itself reads a file that was cut short as far as it goes."""

import struct
import warnings
import zlib
from pathlib import Path
from typing import Any

from sitktopo.core.machine import require_memory
from sitktopo.io.guards.sizes import GREATEST_EXPANSION

UNDEFINED_LENGTH = 0xFFFFFFFF


def is_dicom(start: bytes) -> bool:
    return start[128:132] == b"DICM"


def read_dataset(path: Path, pixels: bool = True) -> Any:
    import pydicom
    from pydicom.filereader import read_file_meta_info

    # It warns of every value that breaks the standard's rules of form, as those of many scanners do.
    with warnings.catch_warnings(action="ignore"):
        is_deflated = read_file_meta_info(path).get("TransferSyntaxUID") == pydicom.uid.DeflatedExplicitVRLittleEndian
        require_memory(path.stat().st_size * (GREATEST_EXPANSION if is_deflated else 3), "Reading this DICOM file")
        try:
            with path.open("rb") as stream:
                dataset = pydicom.dcmread(
                    _Bounded(stream, path.stat().st_size), stop_before_pixels=not pixels, force=True
                )
        except (OSError, struct.error, zlib.error) as error:
            raise EOFError(str(error)) from error
        _refuse_cut(dataset)
    return dataset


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
