"""Files to and from SimpleITK's images."""

from pathlib import Path

import numpy as np
import SimpleITK as sitk

from sitktopo.core.grid import Grid
from sitktopo.errors import InputError, warn
from sitktopo.io.containers.dicom import is_dicom_file
from sitktopo.io.containers.mgh import Mgh
from sitktopo.io.containers.mif import read_mif
from sitktopo.io.containers.mif_images import read_mif_image
from sitktopo.io.containers.png import read_png
from sitktopo.io.containers.tensors import (
    is_nifti_of_tensors,
    is_nrrd_of_tensors,
    read_nifti_tensors,
    read_nrrd_tensors,
)
from sitktopo.io.conventions import Convention
from sitktopo.io.dicom_images import read_dicom_file, read_dicom_folder
from sitktopo.io.geometry import with_time
from sitktopo.io.guards.other_kinds import not_an_image, unknown_format
from sitktopo.io.guards.sizes import check_image
from sitktopo.io.reading import reading
from sitktopo.io.suffixes import ANY_TIFF, MGH, MIF, MIH, NIFTI, PNG, has_suffix, is_store, suffix_of
from sitktopo.toolkits.series import grid_of_frames
from sitktopo.toolkits.simple_itk import SimpleItk


def read_image(
    path: Path, convention: Convention | None = None, *, labels: bool = False, series: bool = False
) -> sitk.Image:
    """A file, or a folder that holds one DICOM series, placed as the tool of this convention places it.

    `labels` undoes the rounding of whole numbers that were stored with a slope, and takes a palette's numbers for its
    colours. `series` allows an axis of time.
    """
    if is_store(path):
        raise InputError(f"{path} is a Zarr store, which is read only as a field. Save the image as NIfTI or OME-TIFF.")
    if path.is_dir():
        return read_dicom_folder(path)
    with reading(path):
        image = _read_file(path, convention, labels)
        if image.GetDimension() > 3 and not series:
            raise InputError(f"{path} holds a series of shape {image.GetSize()}. Extract one volume from it.")
        _warn_of_directions(path, image)
        return image


def _read_file(path: Path, convention: Convention | None, labels: bool) -> sitk.Image:
    if has_suffix(path, NIFTI):
        from sitktopo.io.containers.nifti import load_nifti, read_nifti

        if is_nifti_of_tensors(nifti := load_nifti(path)):
            return read_nifti_tensors(path, nifti, convention)
        return read_nifti(path, convention, labels)
    if has_suffix(path, MGH):
        return _read_mgh(path)
    if has_suffix(path, (*MIF, *MIH)):
        return read_mif_image(path)
    if is_nrrd_of_tensors(path):
        return read_nrrd_tensors(path, read_with_itk)
    if is_dicom_file(path) or has_suffix(path, (".dcm",)):
        return read_dicom_file(path)
    if has_suffix(path, ANY_TIFF):
        from sitktopo.io.containers.tiff import read_tiff

        if (stack := read_tiff(path, labels)) is not None:
            return stack
    if has_suffix(path, PNG) and (picture := read_png(path, labels)) is not None:
        return picture
    if not _is_known_to_itk(path) and (message := not_an_image(path)):
        raise InputError(message)
    image = read_with_itk(path)
    if "complex" in image.GetPixelIDTypeAsString():
        raise InputError(f"{path} holds complex numbers. Convert it to real values.")
    return image


def _is_known_to_itk(path: Path) -> bool:
    """Its reader of HDF5 would take up any transform."""
    reader = sitk.ImageFileReader.GetImageIOFromFileName(str(path))
    if reader != "HDF5ImageIO":
        return bool(reader)
    import h5py

    with h5py.File(path, "r") as file:
        return "ITKImage" in file


def _warn_of_directions(path: Path, image: sitk.Image) -> None:
    """Of those that a file holds and that are not turned with it."""
    if image.HasMetaDataKey("DWMRI_gradient_0000"):
        warn(f"{path} has a table of gradients, which is neither turned nor kept.")
    elif image.GetSize()[3:] == (6,) and image.GetNumberOfComponentsPerPixel() == 1:
        volumes = SimpleItk().array(image).reshape(6, -1)
        negative = np.count_nonzero(volumes < 0, axis=1) / np.maximum(np.count_nonzero(volumes, axis=1), 1)
        # A tensor's diagonal is positive but for noise, and its other entries take either sign.
        if np.count_nonzero(negative > 0.1) == 3:
            warn(
                f"{path} looks like tensors, as FSL and MRtrix keep them, but is not marked so. Its six volumes are "
                "warped as a series, and no tensor is turned. To turn them, save them with NIfTI's intent 1005."
            )


def read_grid(path: Path, convention: Convention | None = None) -> Grid:
    """That of an image, or of each volume of a series."""
    if has_suffix(path, NIFTI):
        from sitktopo.io.containers.nifti import check_whole_nifti, grid_of_image, load_nifti

        with reading(path):
            grid = grid_of_image(path, load_nifti(path), convention)
            check_whole_nifti(path)
            return grid
    if has_suffix(path, (*MIF, *MIH)):
        with reading(path):
            return read_mif(path)[0].grid
    image = read_image(path, series=True)
    return grid_of_frames(image) if image.GetDimension() == 4 else SimpleItk().grid(image)


def _read_mgh(path: Path) -> sitk.Image:
    stored = Mgh.read(path)
    frames = stored.voxels.shape[3]
    # The repetition time, in milliseconds, comes first after the voxels.
    step = float(np.frombuffer(stored.tail.ljust(4, b"\0"), ">f4", 1)[0]) / 1000
    return SimpleItk().image(stored.voxels.T, with_time(stored.grid, frames, step) if frames > 1 else stored.grid)


def read_with_itk(path: Path) -> sitk.Image:
    if is_nrrd_of_tensors(path):
        raise InputError(f"{path} holds tensors, and is not a displacement field.")
    if not _is_known_to_itk(path) and (message := unknown_format(path)):
        raise InputError(message)
    check_image(path)
    return sitk.ReadImage(str(path))


def write_with_itk(path: Path, image: sitk.Image) -> None:
    """ITK knows most extensions only in lower case."""
    suffix = suffix_of(path)
    plain = path.with_name(path.name[: -len(suffix)] + suffix)
    sitk.WriteImage(image, str(plain))
    plain.rename(path)
