"""What a file that failed to be read really is, so that a sound one of another kind isn't called damaged."""

import gzip
import re
import zlib
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from sitktopo.io import suffixes
from sitktopo.io.suffixes import has_suffix

START = 4096
GZIP = b"\x1f\x8b"
PACKED = (".gz", ".mgz", ".m3z", ".npz")
AS_TIFF = "Export it as OME-TIFF."
AS_NIFTI = "Convert it to NIfTI."


class Kind(NamedTuple):
    """`pattern` matches its start. `names` are those that it is read under, and `mend` is for a kind that never is."""

    what: str
    pattern: bytes
    names: tuple[str, ...] = ()
    mend: str = ""
    is_image: bool = False


def _image(what: str, pattern: bytes, *names: str) -> Kind:
    return Kind(what, pattern, names, is_image=True)


def _unread(what: str, pattern: bytes, mend: str) -> Kind:
    return Kind(what, pattern, mend=mend)


# The first that matches counts.
KINDS = (
    _image("a NIfTI image", rb".{344}n[+i]1\0|.{4}n[+i]2\0", *suffixes.NIFTI, ".hdr.gz"),
    _image("a NRRD image", rb"NRRD000", *suffixes.NRRD),
    _image("a MetaImage", rb"ObjectType *= *Image", *suffixes.META),
    _image("an MRtrix image", rb"mrtrix image", *suffixes.MIF, *suffixes.MIH),
    _image("a PNG picture", rb"\x89PNG", *suffixes.PNG),
    _image("a JPEG picture", rb"\xff\xd8\xff", ".jpg", ".jpeg"),
    _image("a JPEG 2000 picture", rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51", ".jp2", ".j2k", ".jpt"),
    _image("a TIFF image", rb"II[*+]\0|MM\0[*+]", *suffixes.ANY_TIFF),
    _image("a DICOM file", rb".{128}DICM", ""),
    _image("a legacy VTK image", rb"# vtk DataFile.{0,400}STRUCTURED_POINTS", ".vtk"),
    Kind("a legacy VTK mesh", rb"# vtk DataFile", (".vtk",)),
    Kind("an ITK transform", rb"#Insight Transform File", suffixes.TEXT_TRANSFORMS),
    Kind("an ITK transform", rb".{20}\w+Transform\w*_(?:double|float)_\d_\d\0", (".mat",)),
    _unread("an MNI transform", rb"MNI Transform File", "Convert it to ITK's .tfm, or to a field in NIfTI."),
    Kind("an elastix transform", rb"(?:.*\n)?\s*\(Transform +\"", ("",)),
    Kind("a FreeSurfer transform", rb"(?:.*\n)?nxforms *=", ("",)),
    Kind("an HDF5 file", rb"\x89HDF\r\n", (*suffixes.HDF5, ".mnc", ".mnc2", ".hdf", ".he5", ".hd5", ".x5")),
    Kind("a NumPy array", rb"\x93NUMPY", suffixes.ARRAYS),
    Kind("a GIFTI file", rb".{0,400}<(?:!DOCTYPE )?GIFTI", (".gii",)),
    Kind("a ZIP archive", rb"PK\x03\x04", (".npz",)),
    _unread("a MATLAB file", rb"MATLAB \d\.\d MAT-file", "Save its array as NIfTI or .npy, or its matrix as text."),
    _unread("an XML VTK image", rb".{0,200}<VTKFile[^>]*ImageData", "Save it as .mha or as legacy .vtk."),
    _unread("an XML VTK mesh", rb".{0,200}<VTKFile", "Save it as legacy .vtk."),
    _unread("a PLY mesh", rb"ply\r?\n", "Save it as .stl or as legacy .vtk."),
    _unread("a FreeSurfer surface", rb"\xff\xff\xfecreated", "Convert it to GIFTI."),
    _unread("a set of streamlines", rb"mrtrix tracks|TRACK\0", "Convert it to legacy .vtk."),
    _unread("an AFNI header", rb"\s*type *= *\w+-attribute", AS_NIFTI),
    _unread("a Philips PAR header", rb"# === DATA DESCRIPTION FILE", AS_NIFTI),
    _unread("a MINC 1 image", rb"CDF[\x01\x02]", AS_NIFTI),
    _unread("an ECAT image", rb"MATRIX7", AS_NIFTI),
    _unread("a Zeiss CZI image", rb"ZISRAWFILE", AS_TIFF),
    _unread("a Nikon ND2 image", rb"\xda\xce\xbe\x0a", AS_TIFF),
    _unread("a Leica LIF image", rb"\x70\0\0\0.{4}\x2a", AS_TIFF),
    _unread("a Netpbm picture", rb"P[1-6]\s+(?:#|\d+ \d+)", "Save it as PNG."),
    _unread("a GIF picture", rb"GIF8[79]a", "Save it as PNG."),
    _unread("a WebP picture", rb"RIFF.{4}WEBP", "Save it as PNG."),
    _unread("a video or a HEIF picture", rb".{4}ftyp|RIFF.{4}AVI ", "Save it as PNG or TIFF."),
    _unread("a PDF document", rb"%PDF-", "Save its picture as PNG."),
    _unread("compressed with bzip2, xz or zstd", rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd", "Unpack it first."),
    _unread("a tar archive", rb".{257}ustar", "Unpack it first."),
    _unread("a web page", rb"(?i:\s*<(?:!doctype )?html)", "Download the file itself."),
    _unread("a Git LFS pointer", rb"version https://git-lfs", "Fetch the file itself with git lfs pull."),
)


def _start_of(path: Path) -> tuple[bytes, bool]:
    """Unpacked, and whether it was packed."""
    start = b""
    with suppress(OSError, EOFError, zlib.error), path.open("rb") as stream:
        if (start := stream.read(START)).startswith(GZIP):
            stream.seek(0)
            return gzip.GzipFile(fileobj=stream).read(START), True
    return start, start.startswith(GZIP)


def _kind_of(start: bytes) -> Kind | None:
    return next((kind for kind in KINDS if re.match(kind.pattern, start, re.DOTALL)), None)


def other_kind(path: Path) -> str | None:
    """The message for a file of a kind that is never read, or that has another kind's name."""
    start, is_packed = _start_of(path) if path.is_file() else (b"", False)
    if not (kind := _kind_of(start)):
        return None
    if kind.mend:
        return f"{path} is {kind.what}, which can't be read here. {kind.mend}"
    if is_packed and not (has_suffix(path, PACKED) and has_suffix(path, tuple(filter(None, kind.names)))):
        return f"{path} is {kind.what} that is compressed with gzip, and can't be read so under this name. Unpack it."
    if not is_packed and has_suffix(path, (".gz",)):
        return f"{path} is {kind.what} that is not compressed, though its name says so. Drop the .gz from its name."
    if not has_suffix(path, kind.names):
        return f"{path} is {kind.what}, which is not what its name says. It is read under a name in {kind.names[0]}."
    if kind.what == "an HDF5 file" and _lacks_transforms(path):
        return f"{path} is an HDF5 file that holds no ITK transform. Save its array as NIfTI or .npy."
    return None


def _lacks_transforms(path: Path) -> bool:
    import h5py

    with suppress(Exception), h5py.File(path, "r") as file:
        return not {"TransformGroup", "ITKImage", "minc-2.0"} & set(file)
    return False


def not_an_image(path: Path) -> str | None:
    """The message for a file that no reader of images takes, unless it claims to be one of their formats."""
    start, _ = _start_of(path)
    kind, wanted = _kind_of(start), "Give a scan: NIfTI, NRRD, MetaImage, DICOM, .mgz, .mif, TIFF, PNG or JPEG."
    if kind and not (kind.is_image or kind.mend or has_suffix(path, (".mnc", ".mnc2"))):
        return f"{path} is {kind.what}, where an image is needed. {wanted}"
    if kind or has_suffix(path, suffixes.READABLE_IMAGES):
        return other_kind(path)
    return f"{path} is {_looks(start)}, and not an image of a known format. {wanted}"


def unknown_format(path: Path) -> str | None:
    """The same for a file that was given as a transform, and that no format has recognised."""
    start, _ = _start_of(path)
    kind, wanted = _kind_of(start), "Give the field or the transform that the registration wrote."
    if kind and not (kind.is_image or kind.mend) and has_suffix(path, (".vtk", ".gii")):
        return f"{path} is {kind.what}, where a transform is needed. {wanted}"
    if kind or has_suffix(path, suffixes.READABLE_IMAGES):
        return other_kind(path)
    return f"{path} is {_looks(start)}, and not a transform of a known format. {wanted}"


def is_other_text(path: Path) -> bool:
    """Whether it has whole lines of text, and no trace of ITK's transforms."""
    start, _ = _start_of(path)
    return _looks(start) == "text" and b"\n" in start and not re.search(rb"#Insight|Transform *:|Parameters *:", start)


def _looks(start: bytes) -> str:
    return "empty" if not start else "binary data" if re.search(rb"[\0-\x08\x0e-\x1f]", start) else "text"
