"""Files to and from SimpleITK's images."""

from pathlib import Path

import numpy as np
import SimpleITK as sitk

from sitktopo.core.grid import Grid
from sitktopo.errors import InputError
from sitktopo.io.containers.dicom import is_dicom
from sitktopo.io.containers.mgh import Mgh
from sitktopo.io.conventions import Convention
from sitktopo.io.dicom_images import read_dicom_file, read_dicom_folder
from sitktopo.io.geometry import with_time
from sitktopo.io.guards.sizes import check_image
from sitktopo.io.reading import reading
from sitktopo.io.suffixes import MGH, NIFTI, has_suffix, suffix_of
from sitktopo.toolkits.simple_itk import SimpleItk


def read_image(
    path: Path, convention: Convention | None = None, *, labels: bool = False, series: bool = False
) -> sitk.Image:
    """A file, or a folder that holds one DICOM series, placed as the tool of this convention places it.

    `labels` undoes the rounding of whole numbers that were stored with a slope. `series` allows an axis of time.
    """
    if path.is_dir():
        return read_dicom_folder(path)
    with reading(path):
        if has_suffix(path, NIFTI):
            from sitktopo.io.containers.nifti import read_nifti

            image = read_nifti(path, convention, labels)
        elif has_suffix(path, MGH):
            image = _read_mgh(path)
        else:
            with path.open("rb") as stream:
                image = (
                    read_dicom_file(path)
                    if is_dicom(stream.read(132)) or has_suffix(path, (".dcm",))
                    else read_with_itk(path)
                )
        if image.GetDimension() > 3 and not series:
            raise InputError(f"{path} holds a series of shape {image.GetSize()}. Extract one volume from it.")
        return image


def read_grid(path: Path, convention: Convention | None = None) -> Grid:
    """That of an image, or of each volume of a series."""
    if has_suffix(path, NIFTI):
        from sitktopo.io.containers.nifti import check_whole_nifti, grid_of_image, load_nifti

        with reading(path):
            grid = grid_of_image(path, load_nifti(path), convention)
            check_whole_nifti(path)
            return grid
    image = read_image(path, series=True)
    return SimpleItk().grid(image[:, :, :, 0] if image.GetDimension() == 4 else image)


def _read_mgh(path: Path) -> sitk.Image:
    stored = Mgh.read(path)
    frames = stored.voxels.shape[3]
    # The repetition time, in milliseconds, comes first after the voxels.
    step = float(np.frombuffer(stored.tail.ljust(4, b"\0"), ">f4", 1)[0]) / 1000
    return SimpleItk().image(stored.voxels.T, with_time(stored.grid, frames, step) if frames > 1 else stored.grid)


def read_with_itk(path: Path) -> sitk.Image:
    check_image(path)
    return sitk.ReadImage(str(path))


def write_with_itk(path: Path, image: sitk.Image) -> None:
    """ITK knows most extensions only in lower case."""
    suffix = suffix_of(path)
    plain = path.with_name(path.name[: -len(suffix)] + suffix)
    sitk.WriteImage(image, str(plain))
    plain.rename(path)
