"""What an image's or an array's header claims, held against the file's size and the memory before allocating."""

import math
import re
import struct
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
import SimpleITK as sitk

from sitktopo.core.field import UNDEFINED_FROM
from sitktopo.core.machine import require_memory
from sitktopo.errors import InputError
from sitktopo.io.containers.text_headers import LONGEST_HEADER, Header, files_of, read_header
from sitktopo.io.guards.checksums import check_compressed
from sitktopo.io.guards.truncation import check_whole
from sitktopo.io.suffixes import META, NRRD, has_suffix

# Deflate can't pack more bytes than this into one.
GREATEST_EXPANSION = 1032
MOST_EXTENSIONS = 1000
GEOMETRY_KEYS = ("transformmatrix", "rotation", "orientation", "elementspacing", "spacedirections", "spacings")


def check_voxels(shape: tuple[int, ...], item_bytes: int, stored_bytes: float = math.inf, copies: int = 2) -> None:
    """`stored_bytes` is the most that the file can hold, and `copies` how many reading it takes."""
    claimed = math.prod(shape) * item_bytes
    if min(shape, default=0) < 0:
        raise ValueError(f"its header claims the size {shape}")
    require_memory(copies * claimed, f"Its header claims the size {shape}, and reading that")
    if claimed > stored_bytes:
        raise EOFError(f"it is shorter than its header says, for the size {shape}")


def check_image(path: Path, slices: int = 1) -> None:
    """A file that ITK reads, or the first of a series."""
    header, stored = read_header(path), math.inf
    if has_suffix(path, (*META, *NRRD)):
        stored = sum(each.stat().st_size for each in files_of(path)) * GREATEST_EXPANSION
    if header.integer("compresseddatasize") > stored / GREATEST_EXPANSION:
        raise EOFError("it is shorter than its header says")
    _check_geometry(header)
    reader = sitk.ImageFileReader()
    reader.SetFileName(str(path))
    reader.ReadImageInformation()
    bits = re.search(r"(\d+)-bit", sitk.GetPixelIDValueAsString(reader.GetPixelID()))
    item_bytes = reader.GetNumberOfComponents() * (int(bits[1]) // 8 if bits else 1)
    check_voxels((*reader.GetSize(), *[slices] * (slices > 1)), item_bytes, stored, copies=1)
    components = reader.GetNumberOfComponents()
    check_whole(path, header, math.prod(reader.GetSize()) * components, item_bytes // components)
    check_compressed(path, header, math.prod(reader.GetSize()) * item_bytes)


def _check_geometry(header: Header) -> None:
    """ITK's decomposition of the axes never ends once their squares overflow."""
    for key in GEOMETRY_KEYS:
        numbers = re.findall(r"(?i)\d+\.?\d*(?:e[+-]?\d+)?|\binf", header.entries.get(key, ""))
        if any(float(number) >= UNDEFINED_FROM for number in numbers):
            raise InputError(f"Its header's axes or spacing hold a number beyond {UNDEFINED_FROM:g}. Export it again.")


def check_nifti_header(path: Path) -> None:
    """nibabel reads a header's extensions for as long as they say, which in a compressed file has no end."""
    import nibabel
    from nibabel.openers import ImageOpener

    own = next((each for each in files_of(path) if has_suffix(each, (".hdr", ".hdr.gz"))), path)
    with ImageOpener(str(own)) as stream:
        raw = stream.read(nibabel.Nifti2Header.sizeof_hdr + 1)
        kind: Any = nibabel.Nifti2Header if nibabel.Nifti2Header.may_contain_header(raw) else nibabel.Nifti1Header
        if not kind.may_contain_header(raw):
            return
        header, position = kind(raw[: kind.sizeof_hdr], check=False), kind.sizeof_hdr + 4
        start = float(header["vox_offset"])
        if not start <= LONGEST_HEADER:
            raise ValueError(f"its voxels are said to start after {start:g} bytes")
        if not any(raw[kind.sizeof_hdr :][:1]):
            return
        ends = has_suffix(path, (".nii", ".nii.gz")) and start >= position
        for _ in range(MOST_EXTENSIONS):
            stream.seek(position)
            if (ends and start - position < 16) or len(first := stream.read(4)) < 4:
                return
            (length,) = struct.unpack(f"{header.endianness}i", first)
            position += length
            if length < 8 or position > (start if ends else LONGEST_HEADER):
                break
    raise ValueError("its header's extensions have no end")


def check_arrays(path: Path) -> None:
    """An .npy file, or an archive of them."""
    if not zipfile.is_zipfile(path):
        with path.open("rb") as stream:
            _check_array(stream, path.stat().st_size)
        return
    with zipfile.ZipFile(path) as archive:
        require_memory(2 * sum(member.file_size for member in archive.infolist()), "Expanding its arrays")
        for member in archive.infolist():
            with archive.open(member) as content:
                _check_array(content, member.file_size)


def _check_array(stream: IO[bytes], stored_bytes: int) -> None:
    if stream.read(6) != np.lib.format.MAGIC_PREFIX:
        return
    is_first_version = stream.read(2)[:1] == b"\x01"
    read = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
    shape, _, kind = read(stream)
    check_voxels(shape, kind.itemsize, math.inf if kind.hasobject else stored_bytes)
