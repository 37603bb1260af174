"""DICOM images, with their real values in their stated places.

ITK decodes the pixels, in whatever compression. By itself it would give a series one slice's type, ignore a dose's
scaling, and stack frames as they come.
"""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk
from numpy.typing import NDArray

from sitktopo.core.grid import Grid
from sitktopo.core.spline import Array
from sitktopo.errors import InputError
from sitktopo.io.containers.dicom import START, has_preamble, read_dataset, write_dataset
from sitktopo.io.geometry import grid_with
from sitktopo.io.guards.sizes import check_image, check_voxels
from sitktopo.io.reading import reading
from sitktopo.toolkits.simple_itk import SimpleItk

# A slice may lie this share of the finest spacing from its place in an even stack.
TOLERANCE = 0.1
ADVICE = "Resample them onto an even grid first."


def read_dicom_folder(folder: Path) -> sitk.Image:
    series = sitk.ImageSeriesReader.GetGDCMSeriesIDs(str(folder))
    if len(series) != 1:
        raise InputError(f"{folder} is a folder that holds {len(series)} DICOM series. Give a file, or one series.")
    paths = [Path(name) for name in sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(folder), series[0])]
    with reading(paths[0]):
        if len(paths) == 1:
            return read_dicom_file(paths[0])
        with _with_preamble(paths[0]) as whole:
            check_image(whole, len(paths))
    planes, places = [], []
    for path in paths:
        with reading(path):
            dataset = read_dataset(path)
            planes += _frames(path, dataset)
            places += _places(dataset)
    return _stacked(folder, planes, places)


def read_dicom_file(path: Path) -> sitk.Image:
    dataset = read_dataset(path)
    if "Rows" not in dataset:
        raise InputError(f"It is DICOM's {dataset.SOPClassUID.name[:100]}, and holds no image.")
    if not _is_placed_by_frame(dataset):
        return _read_with_itk(path)
    return _stacked(path, _frames(path, dataset), _places(dataset))


@contextmanager
def _with_preamble(path: Path) -> Iterator[Path]:
    """The file, or a copy that has one. Without it, ITK knows only some encodings and names."""
    with path.open("rb") as stream:
        is_whole = has_preamble(stream.read(START))
    if is_whole:
        yield path
        return
    dataset = read_dataset(path)
    if "SOPClassUID" in dataset:
        dataset.file_meta.MediaStorageSOPClassUID = dataset.SOPClassUID
    with tempfile.TemporaryDirectory() as folder:
        write_dataset(whole := Path(folder, "whole.dcm"), dataset)
        yield whole


def _read_with_itk(path: Path) -> sitk.Image:
    with _with_preamble(path) as whole:
        check_image(whole)
        return sitk.ReadImage(str(whole))


def _is_placed_by_frame(dataset: Any) -> bool:
    return "DoseGridScaling" in dataset or "PerFrameFunctionalGroupsSequence" in dataset


def _frame_count(dataset: Any) -> int:
    return int(dataset.get("NumberOfFrames") or 1)


def _of_frame(dataset: Any, frame: int, group: str, key: str, default: Any = None) -> Any:
    """From the frame's own functional group, the shared one, or the file itself."""
    own, shared = (dataset.get(f"{which}FunctionalGroupsSequence") or () for which in ("PerFrame", "Shared"))
    items = [item for groups in (*own[frame : frame + 1], *shared[:1]) for item in groups.get(group) or ()]
    value = next((item.get(key) for item in (*items, dataset) if item.get(key) is not None), default)
    if value is None:
        raise InputError(f"Its frame {frame + 1} has no {key}, so it has no place in physical space.")
    return value


def _frames(path: Path, dataset: Any) -> list[NDArray[Any]]:
    if not _is_placed_by_frame(dataset):
        if _frame_count(dataset) > 1:
            raise InputError("It is one of several files of many frames each. Give one of them.")
        return list(sitk.GetArrayFromImage(_read_with_itk(path)))
    frames = []
    for frame, stored in enumerate(_stored_pixels(dataset)):
        slope, intercept = (
            float(_of_frame(dataset, frame, "PixelValueTransformationSequence", key, default))
            for key, default in (("RescaleSlope", 1), ("RescaleIntercept", 0))
        )
        if dose := dataset.get("DoseGridScaling"):
            slope, intercept = float(dose), 0
        frames.append(stored if (slope, intercept) == (1, 0) else (stored * slope + intercept).astype(np.float32))
    return frames


def _stored_pixels(dataset: Any) -> NDArray[Any]:
    """Indexed by frame, row and column."""
    from pydicom import Dataset

    shape = (_frame_count(dataset), dataset.Rows, dataset.Columns, *[3] * (dataset.SamplesPerPixel == 3))
    check_voxels(shape, 8)
    if not any(key in dataset for key in ("PixelData", "FloatPixelData", "DoubleFloatPixelData")):
        raise EOFError("it ends before its pixels")
    if not dataset.file_meta.TransferSyntaxUID.is_compressed:
        return np.asarray(dataset.pixel_array).reshape(shape)
    # A copy with nothing but its pixels, so that ITK has no scaling to apply.
    tags = filter(lambda tag: tag.group in (0x28, 0x7FE0) and not 0x1050 <= tag.element <= 0x1054, dataset.keys())
    bare = Dataset({tag: dataset[tag] for tag in tags})
    bare.preamble, bare.file_meta = bytes(128), dataset.file_meta
    bare.SOPClassUID = bare.file_meta.MediaStorageSOPClassUID = "1.2.840.10008.5.1.4.1.1.7.3"
    if bare.PhotometricInterpretation == "MONOCHROME1":
        bare.PhotometricInterpretation = "MONOCHROME2"
    with tempfile.TemporaryDirectory() as folder:
        write_dataset(path := Path(folder, "pixels.dcm"), bare)
        return sitk.GetArrayFromImage(sitk.ReadImage(str(path))).reshape(shape)


def _places(dataset: Any) -> list[Array]:
    """For each frame: its first pixel, the steps along a row and down a column, and a step of its thickness."""
    places = []
    for frame in range(_frame_count(dataset)):
        position = np.array(_of_frame(dataset, frame, "PlanePositionSequence", "ImagePositionPatient"), float)
        axes = np.array(
            _of_frame(dataset, frame, "PlaneOrientationSequence", "ImageOrientationPatient"), float
        ).reshape(2, 3)
        spacing = np.array(_of_frame(dataset, frame, "PixelMeasuresSequence", "PixelSpacing"), float)[::-1, None]
        thickness = float(_of_frame(dataset, frame, "PixelMeasuresSequence", "SliceThickness", 1)) or 1
        normal = np.cross(*axes)
        if "GridFrameOffsetVector" in dataset and _frame_count(dataset) > 1:
            # They are counted from the first plane, or from the patient's origin.
            offsets = dataset.GridFrameOffsetVector
            position = position + normal * (float(offsets[frame]) - float(offsets[0]))
        places.append(np.array([position, *axes * spacing, normal * thickness]))
    return places


def _stacked(source: Path, planes: list[NDArray[Any]], given: list[Array]) -> sitk.Image:
    places, height, width = np.array(given), *planes[0].shape[:2]
    if len({plane.shape for plane in planes}) > 1:
        raise InputError(f"The slices in {source} differ in size. Give one volume's alone.")
    normal = places[0, 3] / np.linalg.norm(places[0, 3])
    order = np.argsort(places[:, 0] @ normal, kind="stable")
    grid = _even_grid(source, places[order], normal, (width, height, len(planes)))
    kind = np.result_type(*{plane.dtype for plane in planes})
    return SimpleItk().image(np.array([planes[each] for each in order], kind), grid, vector=planes[0].ndim == 3)


def _even_grid(source: Path, places: Array, normal: Array, size: tuple[int, int, int]) -> Grid:
    heights, lengths = places[:, 0] @ normal, np.linalg.norm(places[0, 1:], axis=1)
    if len(places) > 1:
        lengths[2] = np.ptp(heights) / (len(places) - 1)
    allowed = TOLERANCE * lengths[lengths > 0].min(initial=np.inf)
    if np.abs(places[:, 1:3] - places[0, 1:3]).max() * max(size[:2]) > allowed:
        raise InputError(f"The slices in {source} differ in orientation or spacing. Give one volume's alone.")
    if (np.diff(heights) < allowed).any():
        raise InputError(
            f"Several frames in {source} lie at one place, as in a series of times or echoes. Give one volume's alone."
        )
    direction = np.transpose([*places[0, 1:3] / lengths[:2, None], normal])
    grid = grid_with(size, lengths, places[0, 0], direction)
    gaps = places[:, 0] - grid.points([(0, 0, k) for k in range(size[2])])
    if np.abs(gaps @ normal).max() > allowed:
        steps = np.diff(heights)
        raise InputError(
            f"The slices in {source} are missing or unevenly spaced, from {steps.min():.3g} to "
            f"{steps.max():.3g} mm apart. {ADVICE}"
        )
    if np.abs(gaps).max() > allowed:
        raise InputError(f"The slices in {source} are tilted, as by the gantry, so their stack is sheared. {ADVICE}")
    return grid
