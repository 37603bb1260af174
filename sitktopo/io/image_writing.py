"""Images to files: what each format can hold, and how it is written and read back."""

from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk
from numpy.typing import NDArray

from sitktopo.core.grid import Grid
from sitktopo.core.workers import spans
from sitktopo.errors import InputError, warn
from sitktopo.io.containers.mif_images import write_mif_image
from sitktopo.io.containers.tensors import write_nifti_tensors, write_nrrd_tensors
from sitktopo.io.images import read_image, read_with_itk, write_with_itk
from sitktopo.io.suffixes import MIF, NIFTI, NRRD, PNG, TIFF, has_suffix
from sitktopo.toolkits.colour import rounded
from sitktopo.toolkits.contents import Note, note_of, without_notes
from sitktopo.toolkits.simple_itk import SimpleItk
from sitktopo.toolkits.warping import is_segmentation


def check_writable(path: Path, image: sitk.Image, grid: Grid, fill: float = 0.0) -> None:
    """Refuse, before the work, a name whose format can't hold this image once it is warped onto the grid."""
    _check_kind(path, image, grid)
    if is_segmentation(image) and not has_suffix(path, NRRD):
        warn(f"{path} can't keep the segments' names. End its name with .seg.nrrd.")
    if has_suffix(path, PNG):
        values = SimpleItk().array(image)
        limit = np.iinfo(_png_type(path, values, values.dtype)).max
        if not 0 <= fill <= limit:
            raise InputError(f"{path} will hold 0 to {limit}, and so no value {fill:g} to fill with. Use .tif.")


def write_image_file(staged: Path, image: sitk.Image, path: Path) -> None:
    """`path` is the name that it will have, for messages."""
    grid = SimpleItk().grid(image)
    _check_kind(path, image, grid)
    if note_of(image, Note.tensors):
        (write_nifti_tensors if has_suffix(path, NIFTI) else write_nrrd_tensors)(staged, image)
    elif has_suffix(path, MIF):
        write_mif_image(staged, image)
    elif has_suffix(path, TIFF):
        from sitktopo.io.containers.tiff import write_tiff

        _warn_of_place(path, grid, write_tiff(staged, image, _tiff_values(path, image)))
    elif has_suffix(path, PNG):
        values = SimpleItk().array(image)
        kind = _png_type(path, values, np.dtype(note_of(image, Note.blended) or values.dtype))
        plane = Grid(grid.size[:2], grid.spacing[:2], (0.0, 0.0), (1.0, 0.0, 0.0, 1.0))
        write_with_itk(staged, SimpleItk().image(rounded(values, kind), plane, values.ndim > grid.dimension))
        _warn_of_place(path, grid, not any(grid.origin))
    else:
        with without_notes(image):
            write_with_itk(staged, image)


def check_written(staged: Path, image: sitk.Image) -> None:
    """ITK's writers don't report a full disk. Python's do, so what they wrote isn't read again."""
    if note_of(image, Note.tensors) or has_suffix(staged, (*MIF, *TIFF)):
        return
    if has_suffix(staged, NIFTI):
        from sitktopo.io.containers.nifti import check_whole_nifti

        check_whole_nifti(staged)
    elif has_suffix(staged, PNG):
        # Its chunks have checksums.
        read_image(staged)
    else:
        given, found = (SimpleItk().array(each).ravel() for each in (image, read_with_itk(staged)))
        parts = spans(given.size)
        if given.size != found.size or not all(np.array_equal(given[p], found[p], equal_nan=True) for p in parts):
            raise ValueError("its values differ")


def _check_kind(path: Path, image: sitk.Image, grid: Grid) -> None:
    count, is_series = image.GetNumberOfComponentsPerPixel(), image.GetDimension() > 3
    if note_of(image, Note.tensors):
        if not has_suffix(path, (*NIFTI, *NRRD)):
            raise InputError(f"{path} can't mark its voxels as tensors. Use .nii.gz or .nrrd.")
        if "masked" in note_of(image, Note.tensors) and has_suffix(path, NIFTI):
            raise InputError(f"{path} can't keep the confidence that is stored with these tensors. Use .nrrd.")
    elif has_suffix(path, PNG):
        if is_series or grid.size[2:3] > (1,):
            raise InputError(f"{path} can hold one 2-D picture, and this is a volume or a series. Use .tif or .nii.gz.")
        if count > 4 or note_of(image, Note.channels):
            raise InputError(f"{path} can hold grey or colours, and this image has {count} channels. Use .tif.")
    elif has_suffix(path, TIFF):
        _tiff_values(path, image)
    elif has_suffix(path, MIF) and count > 1 and is_series:
        raise InputError(f"{path} can't tell channels from times, and this image has both. Use .tif or .nrrd.")


def _png_type(path: Path, values: NDArray[Any], source: np.dtype[Any]) -> type[np.unsignedinteger[Any]]:
    """`source` is the type that the values had before they were blended."""
    if source.kind not in "iu":
        raise InputError(f"{path} can hold only whole numbers, and this image has {source}. Use .tif or .nii.gz.")
    if values.dtype == source and not 0 <= values.min() <= values.max() <= 65535:
        raise InputError(
            f"{path} can hold 0 to 65535, and this image has {values.min()} to {values.max()}. Use .tif or .nii.gz."
        )
    return np.uint8 if source.itemsize == 1 else np.uint16


def _tiff_values(path: Path, image: sitk.Image) -> NDArray[Any]:
    """Neither ImageJ nor OME has whole numbers of 64 bits."""
    values = SimpleItk().array(image)
    if values.dtype.kind == "f" or values.itemsize < 8:
        return values
    for kind in np.uint16, np.int32, np.uint32:
        if np.iinfo(kind).min <= values.min() and values.max() <= np.iinfo(kind).max:
            return values.astype(kind)
    raise InputError(f"{path} can hold whole numbers of 32 bits, and this image needs 64. Use .nii.gz or .nrrd.")


def _warn_of_place(path: Path, grid: Grid, keeps_origin: bool) -> None:
    is_upright = np.allclose(grid.direction, np.eye(grid.dimension).ravel(), 0, 1e-6)
    if lost := ["origin"] * (not keeps_origin) + ["direction"] * (not is_upright):
        warn(f"{path} can't keep the grid's {' and '.join(lost)}. To keep its place in space, use .nii.gz or .nrrd.")
