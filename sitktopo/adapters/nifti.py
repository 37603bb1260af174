"""NIfTI files. nibabel reads the voxels, since ITK reads a truncated file, and NaN, as zeros."""

import math
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
import SimpleITK as sitk
from nibabel.openers import ImageOpener
from nibabel.volumeutils import apply_read_scaling
from numpy.typing import NDArray

from sitktopo.adapters.claims import GREATEST_EXPANSION, check_nifti_header, check_voxels
from sitktopo.adapters.compressed import BOMB
from sitktopo.adapters.headers import LONGEST_HEADER
from sitktopo.adapters.simple_itk import SimpleItk
from sitktopo.adapters.suffixes import has_suffix
from sitktopo.errors import InputError
from sitktopo.grid import Grid
from sitktopo.workers import spans

RAS_TO_LPS = np.array([-1, -1, 1])
MILLIMETRES = {"meter": 1000.0, "micron": 0.001}


def load_nifti(path: Path) -> Any:
    check_nifti_header(path)
    nifti: Any = nibabel.load(path)
    if nifti.get_data_dtype().kind not in "iuf":
        raise InputError(f"{path} holds colours or complex numbers. Convert it to real values.")
    data = Path(nifti.dataobj.file_like)
    stored = data.stat().st_size * (GREATEST_EXPANSION if has_suffix(data, (".gz",)) else 1)
    check_voxels(nifti.shape, nifti.get_data_dtype().itemsize, stored)
    return nifti


def read_nifti(path: Path) -> sitk.Image:
    nifti = load_nifti(path)
    shape = (*nifti.shape, 1, 1, 1, 1)[:5]
    if shape[3] > 1 or np.prod(nifti.shape[5:]) > 1:
        raise InputError(f"{path} holds a series of shape {nifti.shape}. Extract one volume from it.")
    flat = shape[2] == 1 and (shape[4] == 2 or len(nifti.shape) == 2)
    grid = grid_of_nifti(path, nifti, shape[: 2 if flat else 3])
    voxels = voxels_of(nifti).reshape(shape, order="F")[:, :, :, 0]
    voxels = voxels.transpose(2, 1, 0, 3).astype(voxels.dtype.newbyteorder("="), copy=False)
    return SimpleItk().image(voxels, grid, vector=shape[4] > 1)


def voxels_of(nifti: Any) -> NDArray[Any]:
    """Read in pieces, since gzip would hold a second copy of the whole."""
    stored = nifti.dataobj
    raw = np.empty(math.prod(stored.shape) * stored.dtype.itemsize, np.uint8)
    with ImageOpener(stored.file_like) as stream:
        stream.seek(stored.offset)
        for part in spans(len(raw), piece_items=1 << 22):
            if stream.readinto(raw[part].data) != part.stop - part.start:
                raise EOFError("it is shorter than its header says")
        # gzip checks its sum only at the end of the stream.
        if has_suffix(Path(stored.file_like), (".gz",)) and len(stream.read(LONGEST_HEADER)) == LONGEST_HEADER:
            raise InputError(BOMB)
    voxels = raw.view(stored.dtype).reshape(stored.shape, order="F")
    return np.asarray(apply_read_scaling(voxels, stored.slope, stored.inter))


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
