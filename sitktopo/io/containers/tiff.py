"""TIFF files. ImageJ and OME keep voxel size, channels and times in a description, which ITK ignores."""

import logging
import math
import re
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import SimpleITK as sitk
import tifffile
from numpy.typing import NDArray

from sitktopo.core.grid import Grid
from sitktopo.errors import InputError, warn
from sitktopo.io.containers.text_headers import Header, files_of
from sitktopo.io.geometry import with_time
from sitktopo.io.guards.sizes import check_voxels
from sitktopo.io.guards.truncation import SHORT, check_whole
from sitktopo.io.suffixes import OME_TIFF, has_suffix
from sitktopo.toolkits.contents import Note, note_of, noted
from sitktopo.toolkits.simple_itk import SimpleItk

# What it would log is either harmless or found and raised here.
logging.getLogger("tifffile").addHandler(logging.NullHandler())

MILLIMETRES = {
    name: size
    for size, names in {
        1e-9: "pm",
        1e-7: "å angstrom",
        1e-6: "nm nanometer nanometre",
        1e-3: "um µm μm micron micrometer micrometre",
        1.0: "mm millimeter millimetre",
        10.0: "cm centimeter centimetre",
        25.4: "in inch inches",
        1000.0: "m meter metre",
    }.items()
    for name in names.split()
}
SECONDS = {"ms": 1e-3, "msec": 1e-3, "us": 1e-6, "µs": 1e-6, "usec": 1e-6, "min": 60.0, "h": 3600.0, "hr": 3600.0}
SECONDS |= {"millisecond": 1e-3, "minute": 60.0, "hour": 3600.0, "d": 86400.0, "day": 86400.0}
NO_UNIT = ("", "pixel", "px", "reference frame")
RESOLUTION_UNITS = {2: "inch", 3: "cm"}
# Voxels finer than this many millimetres are written in microns.
MICROSCOPIC = 0.05
# No page takes fewer bytes, and so few planes cost nothing to look for.
SMALLEST_PAGE, FEW_PLANES = 64, 10_000


class Calibration(NamedTuple):
    """Along x, y and z, in millimetres, and in seconds."""

    spacing: tuple[float, ...]
    origin: tuple[float, ...] = (0.0, 0.0, 0.0)
    interval: float = 1.0
    is_stated: bool = False


def read_tiff(path: Path, labels: bool = False) -> sitk.Image | None:
    """None for a plain picture or stack, which ITK reads rightly, as other tools built on it do."""
    check_whole(path, Header({}, []), 0, 0)
    with tifffile.TiffFile(path) as file:
        if file.is_ome:
            _check_ome_claims(path, file)
        series, first = file.series[0], file.pages.first
        if _is_plain(file, labels):
            return None
        _check_pages(file, series)
        if len(file.series) > 1 and not (file.is_lsm or file.is_svs or file.is_ndpi):
            warn(f"{path} holds {len(file.series)} images, and only the first is read.")
        if (pages := series.asarray()).shape != series.shape:
            raise EOFError(SHORT)
        voxels = _in_order(pages, series.axes)
        calibration = _ome(file) if file.is_ome else _lsm(file) if file.is_lsm else _imagej(file)
        is_colour = "C" not in series.axes and first.photometric in (
            tifffile.PHOTOMETRIC.RGB,
            tifffile.PHOTOMETRIC.YCBCR,
        )
    frames, depth, *_, channels = voxels.shape
    count = 3 if depth > 1 or frames > 1 else 2
    if not all(0 < step < math.inf for step in calibration.spacing) or not np.isfinite(calibration.origin).all():
        raise InputError(f"Its voxel size, {calibration.spacing}, or its origin is impossible. Calibrate it again.")
    size, axes = voxels.shape[3:0:-1][:count], tuple(np.eye(count).ravel().tolist())
    grid = Grid(size, calibration.spacing[:count], calibration.origin[:count], axes)
    image = SimpleItk().image(
        voxels, with_time(grid, frames, calibration.interval) if frames > 1 else grid, channels > 1
    )
    notes = {Note.channels: channels > 1 and not is_colour, Note.planes: frames > 1 and depth == 1}
    return noted(image, notes | {Note.calibrated: calibration.is_stated})


def _is_plain(file: Any, labels: bool) -> bool:
    first, series = file.pages.first, file.series[0]
    if file.is_imagej or file.is_ome or file.is_lsm or set(series.axes) & set("CT") or len(series.levels) > 1:
        return False
    if first.photometric == tifffile.PHOTOMETRIC.PALETTE:
        return not labels
    # ITK turns tiles into colours of 8 bits.
    if first.is_tiled:
        return False
    is_colour = first.samplesperpixel in (3, 4) and first.planarconfig == tifffile.PLANARCONFIG.CONTIG
    return bool(
        (first.samplesperpixel == 1 or is_colour)
        and first.dtype in (np.uint8, np.int8, np.uint16, np.int16, np.float32)
        and first.bitspersample == 8 * first.dtype.itemsize
        # None, LZW, JPEG, two numbers for deflate, and PackBits.
        and first.compression in (1, 5, 7, 8, 32946, 32773)
        and len(series.axes.replace("S", "")) <= 3
        and all(each.keyframe.shape == first.shape for each in file.series)
    )


def _check_ome_claims(path: Path, file: Any) -> None:
    """tifffile lists every plane that the description claims, before it looks for any."""
    most = max(sum(each.stat().st_size for each in files_of(path)) // SMALLEST_PAGE, FEW_PLANES)
    first, claimed = file.pages.first, 0
    for pixels in ElementTree.fromstring(file.ome_metadata).iterfind(".//{*}Pixels"):
        width, height, *others = (abs(int(pixels.get(f"Size{axis}", 1))) for axis in "XYZCT")
        entries = pixels.findall("{*}TiffData")
        listed = sum(abs(int(each.get(key, 0))) for each in entries for key in ("PlaneCount", "NumPlanes"))
        # It takes a plane that is larger than a page for many pages.
        pages = max(width * height // max(first.imagewidth * first.imagelength, 1), 1)
        claimed += max(math.prod(others) * pages, listed)
    if claimed > most:
        raise InputError(
            f"Its OME description claims {claimed} planes, and most of them are missing. "
            "Put the other files of its set beside it, or export it again."
        )


def _check_pages(file: Any, series: Any) -> None:
    """tifffile fills what is missing with zeros, or falls back on the pages that it finds."""
    if series.dtype is None or series.dtype.kind not in "biuf":
        raise InputError("It holds complex numbers, or some other kind that is not real. Convert it to real values.")
    first = series.keyframe
    is_raw = first.compression == 1 and not file.is_ome
    check_voxels(series.shape, series.dtype.itemsize, 8 * file.filehandle.size if is_raw else math.inf, copies=3)
    if first.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = getattr(first.compression, "name", first.compression)
        raise InputError(f"Its compression, {name}, can't be decoded. Install imagecodecs, or save it uncompressed.")
    if file.is_imagej and not file.is_ome:
        stated = file.imagej_metadata or {}
        count = math.prod(int(stated.get(key, 1)) for key in ("slices", "frames"))
        if series.size < max(count, int(stated.get("images", 1)) // first.samplesperpixel) * first.size:
            raise EOFError(SHORT)
    if file.is_ome and series.kind != "ome":
        raise InputError("Its OME description names no image that is here. Put the other files of its set beside it.")
    for page in series:
        if page is None:
            raise InputError("Some planes that it names are missing. Put the other files of its set beside it.")
        ends = (start + length for start, length in zip(page.dataoffsets, page.databytecounts, strict=True))
        if max(ends) > page.parent.filehandle.size:
            raise EOFError(SHORT)


def _in_order(voxels: NDArray[Any], axes: str) -> NDArray[Any]:
    """As time, z, y, x and channel. Pages that the file doesn't explain are slices."""
    voxels = voxels.astype({"?": np.uint8, "e": np.float32}.get(voxels.dtype.char, voxels.dtype), copy=False)
    long = [(axis, count) for axis, count in zip(axes, voxels.shape, strict=True) if count > 1]
    named = "".join(axis if axis in "TZYXCS" else "Z" for axis, _ in long)
    if len(set(named)) < len(named):
        raise InputError(
            f"It has the shape {voxels.shape}, and doesn't say which axes are slices, channels and times. "
            "Save it as an ImageJ hyperstack or as OME-TIFF."
        )
    absent = "".join(axis for axis in "TZYXCS" if axis not in named)
    voxels = voxels.reshape([count for _, count in long] + [1] * len(absent))
    voxels = voxels.transpose([(named + absent).index(axis) for axis in "TZYXCS"])
    return voxels.reshape(*voxels.shape[:4], -1)


def _plain_unit(unit: object, known: dict[str, float]) -> str:
    """ImageJ writes other letters than ASCII's as escapes."""
    name = re.sub(r"\\u([0-9a-fA-F]{4})", lambda found: chr(int(found[1], 16)), str(unit)).strip().lower()
    return name if name in known else name.removesuffix("s")


def _millimetres(unit: object) -> float:
    name = _plain_unit(unit, MILLIMETRES)
    if name not in MILLIMETRES and name not in NO_UNIT:
        warn(f"The unit '{unit}' of a TIFF's voxel size is unknown, and is taken for millimetres.")
    return MILLIMETRES.get(name, 1.0)


def _seconds(unit: object) -> float:
    return SECONDS.get(_plain_unit(unit, SECONDS), 1.0)


def _imagej(file: Any) -> Calibration:
    """Also that of a file with no description, whose tags give x and y alone."""
    stated, tags = file.imagej_metadata or {}, file.pages.first.tags
    ratios = [tags.valueof(f"{axis}Resolution", (1, 1)) for axis in "XY"]
    steps = [ratio[1] / ratio[0] if all(ratio) else 1.0 for ratio in ratios]
    unit = stated.get("unit", RESOLUTION_UNITS.get(tags.valueof("ResolutionUnit"), ""))
    units = [_millimetres(stated.get(f"{axis}unit", unit)) for axis in "xyz"]
    # ImageJ's slices are one unit apart unless it says otherwise.
    depth = abs(float(stated.get("spacing", 0))) or (1.0 if "unit" in stated else 1 / units[2])
    spacing = np.multiply([*steps, depth], units)
    origin = 0.0 - spacing * [float(stated.get(f"{axis}origin", 0)) for axis in "xyz"]
    interval = float(stated.get("finterval", 0)) * _seconds(stated.get("tunit", ""))
    is_stated = _plain_unit(stated.get("unit", ""), MILLIMETRES) in MILLIMETRES
    return Calibration(tuple(spacing.tolist()), tuple(origin.tolist()), interval, is_stated)


def _ome(file: Any) -> Calibration:
    """A stage's position is no origin: two scans of one specimen would lie far apart."""
    pixels = ElementTree.fromstring(file.ome_metadata).find(".//{*}Pixels")
    stated = {} if pixels is None else pixels.attrib
    keys = [f"PhysicalSize{axis}" for axis in "XYZ"]
    sizes = {
        key: abs(float(stated[key])) * _millimetres(stated.get(f"{key}Unit", "µm")) for key in keys if key in stated
    }
    if sizes and keys[2] not in sizes and int(stated.get("SizeZ", 1)) > 1:
        warn(f"{file.filename} doesn't say how far apart its slices are. Their spacing is taken for a pixel's width.")
    spacing = tuple(sizes.get(key) or sizes.get(keys[0]) or 1.0 for key in keys)
    interval = float(stated.get("TimeIncrement", 0)) * _seconds(stated.get("TimeIncrementUnit", ""))
    return Calibration(spacing, interval=interval, is_stated=bool(sizes))


def _lsm(file: Any) -> Calibration:
    stated = file.lsm_metadata
    spacing = tuple(1000 * float(stated[f"VoxelSize{axis}"] or stated["VoxelSizeX"]) or 1.0 for axis in "XYZ")
    return Calibration(spacing, interval=float(stated.get("TimeIntervall", 0)), is_stated=True)


def is_written_as_ome(path: Path, kind: np.dtype[Any], colours: int) -> bool:
    """ImageJ's own files hold fewer types. `colours` is 0 for grey and for channels."""
    suits_imagej = (kind, colours) == (np.uint8, 3) or (not colours and kind in (np.uint8, np.uint16, np.float32))
    return has_suffix(path, OME_TIFF) or not suits_imagej


def write_tiff(path: Path, image: sitk.Image, voxels: NDArray[Any]) -> bool:
    """With those voxels for the image's own. Returns whether the file keeps the origin."""
    grid, count = SimpleItk().grid(image), image.GetNumberOfComponentsPerPixel()
    is_colour = count in (2, 3, 4) and voxels.dtype.kind == "u" and not note_of(image, Note.channels)
    voxels = voxels.reshape(*(1, 1, *grid.shape)[-4:], count)
    spacing, origin, interval = np.array([*grid.spacing, 1][:3]), np.array([*grid.origin, 0][:3]), grid.spacing[3:]
    is_microscopic = spacing[:2].min() < MICROSCOPIC
    options: dict[str, Any] = {"photometric": "rgb" if is_colour and count > 2 else "minisblack"}
    if is_colour and count != 3:
        options |= {"extrasamples": ["unassalpha"], "planarconfig": "contig"}
    is_picture = grid.dimension == 2 and (count == 1 or is_colour) and not (is_microscopic or origin.any())
    if is_picture and not has_suffix(path, OME_TIFF) and not note_of(image, Note.calibrated):
        # Every program reads this, and ITK finds its spacing.
        scale, unit = (1, "none") if (spacing == 1).all() else (10, "centimeter")
        pixels = voxels[0, 0] if is_colour else voxels[0, 0, ..., 0]
        tifffile.imwrite(path, pixels, resolution=scale / spacing[:2], resolutionunit=unit, metadata=None, **options)
        return True
    steps, stated = spacing * (1000 if is_microscopic else 1), dict[str, Any](axes="TZCYX" + "S" * is_colour)
    pages = voxels[:, :, None] if is_colour else np.moveaxis(voxels, -1, 2)
    has_size = any(step != 1 for step in spacing) or bool(note_of(image, Note.calibrated))
    if is_written_as_ome(path, voxels.dtype, count * is_colour):
        for axis, step in zip("XYZ"[: grid.dimension * has_size], steps.tolist(), strict=False):
            stated |= {f"PhysicalSize{axis}": step, f"PhysicalSize{axis}Unit": "µm" if is_microscopic else "mm"}
        stated |= {"TimeIncrement": interval[0]} if interval else {}
        resolution = {"resolution": 10 / spacing[:2], "resolutionunit": "centimeter"} if has_size else {}
        tifffile.imwrite(path, pages, ome=True, metadata=stated, **resolution, **options)
        return not origin.any()
    stated |= {"unit": "micron" if is_microscopic else "mm"} if has_size else {}
    stated |= {"spacing": float(steps[2])} if grid.dimension > 2 else {}
    stated |= {f"{axis}origin": float(index) for axis, index in zip("xyz", -origin / spacing, strict=True) if index}
    stated |= {"finterval": interval[0]} if interval else {}
    tifffile.imwrite(path, pages, imagej=True, resolution=1 / steps[:2], metadata=stated, **options)
    return True
