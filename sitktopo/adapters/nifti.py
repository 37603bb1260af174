"""NIfTI files. nibabel reads the voxels, since ITK reads a truncated file, and NaN, as zeros."""

from pathlib import Path
from typing import Any

import nibabel
import numpy as np
import SimpleITK as sitk
from nibabel.openers import ImageOpener
from numpy.typing import NDArray

from sitktopo.adapters.simple_itk import SimpleItk
from sitktopo.errors import InputError
from sitktopo.grid import Grid

RAS_TO_LPS = np.array([-1, -1, 1])
MILLIMETRES = {"meter": 1000.0, "micron": 0.001}


def load_nifti(path: Path) -> Any:
    nifti: Any = nibabel.load(path)
    if nifti.get_data_dtype().kind not in "iuf":
        raise InputError(f"{path} holds colours or complex numbers. Convert it to real values.")
    return nifti


def read_nifti(path: Path) -> sitk.Image:
    nifti = load_nifti(path)
    shape = (*nifti.shape, 1, 1, 1, 1)[:5]
    if shape[3] > 1 or np.prod(nifti.shape[5:]) > 1:
        raise InputError(f"{path} holds a series of shape {nifti.shape}. Extract one volume from it.")
    flat = shape[2] == 1 and (shape[4] == 2 or len(nifti.shape) == 2)
    grid = grid_of_nifti(path, nifti, shape[: 2 if flat else 3])
    voxels = voxels_of(nifti).reshape(shape, order="F")[:, :, :, 0]
    voxels = np.ascontiguousarray(voxels.transpose(2, 1, 0, 3), voxels.dtype.newbyteorder("="))
    return SimpleItk().image(voxels, grid, vector=shape[4] > 1)


def voxels_of(nifti: Any) -> NDArray[Any]:
    stored = nifti.dataobj
    with ImageOpener(stored.file_like) as stream:
        layout = stored.shape, stored.dtype, stored.offset, stored.slope, stored.inter
        voxels = np.asarray(type(stored)(stream.fobj, layout, mmap=False))
        # gzip checks its sum only at the end of the stream.
        stream.read(1)
    return voxels


def grid_of_nifti(path: Path, nifti: Any, size: tuple[int, ...]) -> Grid:
    lengths = np.linalg.norm(nifti.affine[:3, :3], axis=0)
    axes = nifti.affine[:3, :3] / np.where(lengths > 0, lengths, 1)
    if np.abs((axes.T @ axes - np.eye(3))[: len(size), : len(size)]).max() > 1e-3:
        raise InputError(
            f"{path} has a sheared or degenerate sform, which ITK's geometry can't hold. "
            "Resample it onto an orthogonal grid."
        )
    count = len(size)
    if size[2:] == (1,) or nifti.shape[:count] != size or (len(nifti.shape) == 3 and count == 2):
        # ITK would drop a one-slice volume's third axis, or take channels for an axis.
        unit = MILLIMETRES.get(nifti.header.get_xyzt_units()[0], 1.0)
        origin, direction = nifti.affine[:3, 3] * RAS_TO_LPS * unit, axes * RAS_TO_LPS[:, None]
        parts = lengths[:count] * unit, origin[:count], direction[:count, :count]
        return Grid(size, *(tuple(part.ravel().tolist()) for part in parts))
    # Otherwise the geometry is ITK's own, since ITK will apply the field.
    reader = sitk.ImageFileReader()
    reader.SetImageIO("NiftiImageIO")
    reader.SetFileName(str(path))
    reader.ReadImageInformation()
    direction = np.reshape(reader.GetDirection(), (reader.GetDimension(), -1))[:count, :count]
    return Grid(size, reader.GetSpacing()[:count], reader.GetOrigin()[:count], tuple(direction.ravel().tolist()))
