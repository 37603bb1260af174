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

RAS_DISPLACEMENTS, VECTORS = 1006, 1007
FSL_INTENTS = range(2006, 2010)
RAS_TO_LPS = np.array([-1, -1, 1])
MILLIMETRES = {"meter": 1000.0, "micron": 0.001}


def read_nifti(path: Path, as_field: bool) -> sitk.Image:
    nifti: Any = nibabel.load(path)
    if nifti.get_data_dtype().kind not in "iuf":
        raise InputError(f"{path} holds colours or complex numbers. Convert it to real values.")
    shape = (*nifti.shape, 1, 1, 1, 1)[:5]
    components = shape[4]
    if as_field:
        _refuse_other_conventions(path, nifti.header, shape)
    if shape[3] > 1 or np.prod(nifti.shape[5:]) > 1:
        raise InputError(f"{path} holds a series of shape {nifti.shape}. Extract one volume from it.")
    flat = shape[2] == 1 and (components == 2 or len(nifti.shape) == 2)
    grid = _grid(path, nifti, shape[: 2 if flat else 3])
    voxels = _voxels(nifti).reshape(shape, order="F")[:, :, :, 0]
    if as_field and voxels.dtype.kind != "f":
        voxels = voxels.astype(np.float32)
    voxels = np.ascontiguousarray(voxels.transpose(2, 1, 0, 3), voxels.dtype.newbyteorder("="))
    if as_field and components > 1 and nifti.header.get("intent_code") == RAS_DISPLACEMENTS:
        voxels = np.concatenate([-voxels[..., :2], voxels[..., 2:]], axis=-1)
    return SimpleItk().image(voxels, grid, vector=components > 1)


def _voxels(nifti: Any) -> NDArray[Any]:
    stored = nifti.dataobj
    with ImageOpener(stored.file_like) as stream:
        layout = stored.shape, stored.dtype, stored.offset, stored.slope, stored.inter
        voxels = np.asarray(type(stored)(stream.fobj, layout, mmap=False))
        # gzip checks its sum only at the end of the stream.
        stream.read(1)
    return voxels


def _refuse_other_conventions(path: Path, header: Any, shape: tuple[int, ...]) -> None:
    intent = int(header.get("intent_code", 0))
    if intent in FSL_INTENTS:
        cause = "is an FSL warp"
    elif intent and header["intent_name"].item().startswith(b"NREG_TRANS"):
        cause = "is a NiftyReg transformation"
    elif shape[3] in (2, 3) or (shape[4] > 1 and intent not in (RAS_DISPLACEMENTS, VECTORS)):
        cause = "doesn't say whether its vectors are in voxels or millimetres, or along which axes"
    else:
        return
    raise InputError(
        f"{path} {cause}. Convert it to ITK's convention: shape X,Y,Z,1,3, intent code 1007, "
        "displacements in LPS millimetres."
    )


def _grid(path: Path, nifti: Any, size: tuple[int, ...]) -> Grid:
    lengths = np.linalg.norm(nifti.affine[:3, :3], axis=0)
    axes = nifti.affine[:3, :3] / np.where(lengths > 0, lengths, 1)
    if np.abs((axes.T @ axes - np.eye(3))[: len(size), : len(size)]).max() > 1e-3:
        raise InputError(
            f"{path} has a sheared or degenerate sform, which ITK's geometry can't hold. "
            "Resample it onto an orthogonal grid."
        )
    if size[2:] == (1,):
        # ITK would drop the third axis, and with it the slice's place and tilt.
        unit = MILLIMETRES.get(nifti.header.get_xyzt_units()[0], 1.0)
        origin, direction = nifti.affine[:3, 3] * RAS_TO_LPS * unit, axes * RAS_TO_LPS[:, None]
        return Grid(size, *(tuple(part.ravel().tolist()) for part in (lengths * unit, origin, direction)))
    # Otherwise the geometry is ITK's own, since ITK will apply the field.
    reader = sitk.ImageFileReader()
    reader.SetImageIO("NiftiImageIO")
    reader.SetFileName(str(path))
    reader.ReadImageInformation()
    count = len(size)
    direction = np.reshape(reader.GetDirection(), (reader.GetDimension(), -1))[:count, :count]
    return Grid(size, reader.GetSpacing()[:count], reader.GetOrigin()[:count], tuple(direction.ravel().tolist()))
