"""NIfTI files. nibabel reads the voxels, since ITK reads a truncated file, and NaN, as zeros."""

import math
import tempfile
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
import SimpleITK as sitk
from nibabel.openers import ImageOpener
from nibabel.volumeutils import apply_read_scaling
from numpy.typing import NDArray

from sitktopo.core.chain import refuse_huge
from sitktopo.core.grid import Grid, Stated
from sitktopo.core.workers import spans
from sitktopo.errors import InputError, warn
from sitktopo.io.containers.text_headers import LONGEST_HEADER
from sitktopo.io.conventions import Convention, Intent
from sitktopo.io.geometry import RAS_TO_LPS, SKEW, with_time
from sitktopo.io.guards.checksums import BOMB
from sitktopo.io.guards.sizes import GREATEST_EXPANSION, check_nifti_header, check_voxels
from sitktopo.io.suffixes import has_suffix
from sitktopo.toolkits.simple_itk import SimpleItk

SECONDS = {"msec": 1e-3, "usec": 1e-6}
MILLIMETRES = {"meter": 1000.0, "micron": 0.001}


def load_nifti(path: Path) -> Any:
    check_nifti_header(path)
    nifti: Any = nibabel.load(path)
    if nifti.get_data_dtype().kind not in "iuf" and not nifti.get_data_dtype().names:
        raise InputError(f"{path} holds complex numbers. Convert it to real values.")
    data = Path(nifti.dataobj.file_like)
    stored = data.stat().st_size * (GREATEST_EXPANSION if has_suffix(data, (".gz",)) else 1)
    check_voxels(nifti.shape, nifti.get_data_dtype().itemsize, stored)
    return nifti


def read_nifti(path: Path, convention: Convention | None = None, labels: bool = False) -> sitk.Image:
    nifti = load_nifti(path)
    shape, grid, voxels = _five_axes(path, nifti), grid_of_image(path, nifti, convention), voxels_of(nifti)
    if voxels.dtype.names:
        voxels = np.stack([voxels[name] for name in voxels.dtype.names], axis=-1)
    elif labels:
        voxels = _whole(voxels, abs(float(nifti.dataobj.slope)))
    voxels = voxels.reshape((*shape[:4], -1), order="F").transpose(3, 2, 1, 0, 4)
    if shape[3] > 1:
        unit = SECONDS.get(nifti.header.get_xyzt_units()[1], 1) if hasattr(nifti.header, "get_xyzt_units") else 1
        grid = with_time(
            grid, shape[3], *(unit * float(t) for t in (nifti.header["pixdim"][4], nifti.header.get("toffset", 0)))
        )
    return SimpleItk().image(voxels.astype(voxels.dtype.newbyteorder("="), copy=False), grid, voxels.shape[4] > 1)


def grid_of_image(path: Path, nifti: Any, convention: Convention | None) -> Grid:
    """A slice is 2-D only where it lies in an axial plane."""
    shape = _five_axes(path, nifti)
    is_axial = np.abs(nifti.affine[2, :2]).max() <= SKEW**0.5 * np.linalg.norm(nifti.affine[:3, :2], axis=0).min()
    is_picture = len(nifti.shape) == 2 or (shape[4] > 2 and nifti.get_data_dtype().kind != "f")
    flat = shape[2:4] == (1, 1) and (shape[4] == 2 or (is_picture and is_axial))
    grid = grid_of_nifti(path, nifti, shape[: 2 if flat else 3], convention)
    if form := disputed_form(nifti, grid):
        warn(f"The qform and the sform of {path} disagree. It is placed by its {form}, but not in every tool.")
    return grid


def _five_axes(path: Path, nifti: Any) -> tuple[int, ...]:
    shape = (*nifti.shape, 1, 1, 1, 1)[:5]
    if np.prod(nifti.shape[5:]) > 1 or min(shape[3:]) > 1:
        raise InputError(f"{path} holds a series of shape {nifti.shape}. Extract one volume from it.")
    return shape


def _whole(voxels: NDArray[Any], slope: float) -> NDArray[Any]:
    """A slope's steps leave each whole number up to half a step away."""
    if voxels.dtype.kind != "f" or not 0 < slope < 1:
        return voxels
    whole = np.rint(voxels)
    if not (np.abs(voxels - whole).max() <= 0.55 * slope + 1e-4 and np.abs(whole).max() < 2**31):
        return voxels
    return whole.astype(np.result_type(*(np.min_scalar_type(int(each)) for each in (whole.min(), whole.max()))))


def check_whole_nifti(path: Path) -> None:
    """Whatever its voxels are."""
    for _ in _planes(nibabel.load(path)):
        pass


def voxels_of(nifti: Any) -> NDArray[Any]:
    stored = nifti.dataobj
    read_into(nifti, voxels := np.empty(stored.shape, stored.dtype, "F"))
    if stored.dtype.names:
        return voxels
    return np.asarray(apply_read_scaling(voxels, stored.slope, stored.inter))


def plain_floats(nifti: Any) -> np.dtype[Any] | None:
    """Their type, if the voxels are unscaled floats of single or double precision."""
    stored, kind = nifti.dataobj, nifti.dataobj.dtype.newbyteorder("=")
    return kind if kind in (np.float32, np.float64) and (stored.slope, stored.inter) == (1, 0) else None


def read_into(nifti: Any, out: NDArray[Any]) -> None:
    """The stored numbers."""
    for place, plane in _planes(nifti):
        out[place] = plane


def _planes(nifti: Any) -> Iterator[tuple[Any, NDArray[Any]]]:
    """In pieces, each with its index, since gzip would hold a second copy of the whole."""
    stored = nifti.dataobj
    inner, (length, *outer) = stored.shape[:2], stored.shape[2:] or (1,)
    with ImageOpener(stored.file_like) as stream:
        stream.seek(stored.offset)
        for later in np.ndindex(*outer[::-1]):
            for part in spans(length, max(math.prod(inner), 1), 1 << 19):
                piece = np.empty((part.stop - part.start, *inner[::-1]), stored.dtype)
                if stream.readinto(piece.reshape(-1).view(np.uint8).data) != piece.nbytes:
                    raise EOFError("it is shorter than its header says")
                yield ((..., part, *later[::-1]), piece.T) if stored.shape[2:] else (..., piece[0].T)
        # gzip checks its sum only at the end of the stream.
        if has_suffix(Path(stored.file_like), (".gz",)) and len(stream.read(LONGEST_HEADER)) == LONGEST_HEADER:
            raise InputError(BOMB)


def grid_of_nifti(path: Path, nifti: Any, size: tuple[int, ...], convention: Convention | None = None) -> Grid:
    """Where the tool of this convention places it."""
    grid = _placed(path, nifti, size, convention)
    ratios = np.abs(nifti.header["pixdim"][1 : len(size) + 1]) / grid.spacing
    # Single precision leaves the two a little apart in any header.
    for usual in (1.0, *MILLIMETRES.values()):
        ratios[np.abs(ratios / usual - 1) < 1e-6] = usual
    ratios[~((ratios > 0) & (ratios < np.inf))] = 1 / _unit_of(nifti)
    return replace(grid, stated=Stated(_unit_of(nifti), tuple(ratios.tolist())))


def _unit_of(nifti: Any) -> float:
    return MILLIMETRES.get(nifti.header.get_xyzt_units()[0], 1.0) if hasattr(nifti.header, "get_xyzt_units") else 1.0


def _placed(path: Path, nifti: Any, size: tuple[int, ...], convention: Convention | None) -> Grid:
    affine, count = nifti.affine, len(size)
    refuse_huge(affine)
    placement = convention.placement if convention else "itk"
    if placement == "nifti" and not any(_codes(nifti)):
        # NIfTI's own rule for a header with neither form. nibabel, like FSL, would reverse x.
        affine = np.diag([*np.abs(nifti.header["pixdim"][1:4]), 1])
    axes = np.reshape(_grid_from(affine, nifti, (1, 1, 1)).direction, (3, 3))
    is_square = np.abs((axes.T @ axes - np.eye(3))[:count, :count]).max() <= SKEW
    if placement == "itk" and (is_square or all(_codes(nifti))):
        # ITK will apply the field, so the geometry is its own wherever it has one.
        with suppress(RuntimeError):
            if grid := _as_itk_places(path, nifti, size):
                return grid
    if not is_square:
        raise InputError(
            f"{path} has a sheared or degenerate sform, which ITK's geometry can't hold. "
            "Resample it onto an orthogonal grid."
        )
    own = _grid_from(affine, nifti, size)
    if placement != "itk":
        return own
    # ITK refuses axes that rounding has left a little skewed, also in a file that we would write on this grid.
    left, _, right = np.linalg.svd(np.reshape(own.direction, (count, count)))
    return replace(own, direction=tuple((left @ right).ravel().tolist()))


def _as_itk_places(path: Path, nifti: Any, size: tuple[int, ...]) -> Grid | None:
    """None where only one form is set, and ITK can't be asked."""
    count, reader = len(size), sitk.ImageFileReader()
    # ITK would drop a one-slice volume's third axis, or take channels for an axis, and it knows no NIfTI-2.
    is_beyond_itk = size[2:] == (1,) or nifti.shape[:count] != size or (len(nifti.shape) == 3 and count == 2)
    is_beyond_itk = is_beyond_itk or isinstance(nifti.header, nibabel.Nifti2Header)
    if is_beyond_itk and not all(_codes(nifti)):
        return None
    with tempfile.TemporaryDirectory() if is_beyond_itk else nullcontext("") as folder:
        if is_beyond_itk:
            # A plain volume under the same forms.
            header = nibabel.Nifti1Header()
            for key in header:
                if key.startswith(("qform", "sform", "quatern", "qoffset", "srow", "pixdim", "xyzt")):
                    header[key] = nifti.header[key]
            nibabel.save(
                nibabel.Nifti1Image(np.zeros((2, 2, 2), np.float32), None, header), path := Path(folder, "a.nii")
            )
        reader.SetImageIO("NiftiImageIO")
        reader.SetFileName(str(path))
        reader.ReadImageInformation()
    direction = np.reshape(reader.GetDirection(), (reader.GetDimension(), -1))[:count, :count]
    return Grid(size, reader.GetSpacing()[:count], reader.GetOrigin()[:count], tuple(direction.ravel().tolist()))


def disputed_form(nifti: Any, grid: Grid) -> str | None:
    """If the header's two forms place the grid differently, the one that placed it here."""
    if not all(_codes(nifti)):
        return None
    sform, qform = (_grid_from(form, nifti, grid.size) for form in (nifti.get_sform(), nifti.get_qform()))
    corners = np.vstack([np.zeros(grid.dimension), np.diag(grid.size)])
    gaps = [np.abs(form.points(corners) - grid.points(corners)).max() for form in (sform, qform)]
    # A quaternion in single precision loses this much near a half turn.
    return ("sform", "qform")[np.argmin(gaps)] if max(gaps) > 2e-3 * np.abs(grid.matrix * grid.size).max() else None


def _codes(nifti: Any) -> list[int]:
    return [int(nifti.header.get(f"{form}_code", 0)) for form in ("sform", "qform")]


def _grid_from(affine: NDArray[np.float64], nifti: Any, size: tuple[int, ...]) -> Grid:
    count, lengths = len(size), np.linalg.norm(affine[:3, :3], axis=0)
    unit, direction = _unit_of(nifti), affine[:3, :3] / np.where(lengths > 0, lengths, 1) * RAS_TO_LPS[:, None]
    parts = lengths[:count] * unit, (affine[:3, 3] * RAS_TO_LPS * unit)[:count], direction[:count, :count]
    return Grid(size, *(tuple(part.ravel().tolist()) for part in parts))


def write_nifti(path: Path, array: NDArray[Any], grid: Grid, intent: Intent, header: Any) -> None:
    """Under that header if there is one, and otherwise under a new one."""
    if isinstance(header, nibabel.Nifti1Header):
        kind = nibabel.Nifti2Image if isinstance(header, nibabel.Nifti2Header) else nibabel.Nifti1Image
        nifti: Any = kind(array, None, header)
        nifti.set_data_dtype(array.dtype)
    else:
        affine = np.eye(4)
        affine[: grid.dimension, : grid.dimension], affine[: grid.dimension, 3] = grid.matrix, grid.origin
        affine[:3] *= RAS_TO_LPS[:, None] / grid.unit
        nifti = nibabel.Nifti1Image(array, affine)
        nifti.set_qform(affine, "scanner")
        nifti.set_sform(affine, "scanner")
        nifti.header.set_xyzt_units(next((name for name, unit in MILLIMETRES.items() if unit == grid.unit), "mm"))
        if not np.allclose(grid.pixdim * grid.unit, grid.spacing, rtol=1e-5, atol=0):
            # A qform takes its steps from pixdim, so it would place the grid elsewhere.
            nifti.set_qform(None)
            nifti.header["pixdim"][1 : grid.dimension + 1] = grid.pixdim
        for key, value in intent._asdict().items():
            nifti.header[f"intent_{key}"] = value
    nibabel.save(nifti, path)
