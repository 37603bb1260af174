"""Files into SimpleITK images."""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import takewhile
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from sitktopo.adapters.objects import FieldInput
from sitktopo.adapters.simple_itk import SimpleItk
from sitktopo.errors import InputError

NIFTI = (".nii", ".nii.gz", ".hdr", ".img", ".img.gz")
NRRD = (".nrrd", ".nhdr")
TRANSFORMS = (".h5", ".hdf5", ".tfm", ".txt", ".mat")
# Slicer's mark on a field that points from the moving image into the fixed one.
DIRECTION_KEY, REVERSED = "displacement field type", "modeling"
NRRD_SIGNS = {
    "right-anterior-superior": (-1, -1, 1),
    "ras": (-1, -1, 1),
    "left-anterior-superior": (1, -1, 1),
    "las": (1, -1, 1),
}


def has_suffix(path: Path, suffixes: tuple[str, ...]) -> bool:
    return path.name.lower().endswith(suffixes)


def ReadField(path: str | os.PathLike[str]) -> sitk.Image:
    """Read a displacement field as a SimpleITK vector image in LPS millimetres.

    It reads what ITK, ANTs, elastix, greedy and Slicer write. Unlike `sitk.ReadImage`, it notices truncated
    files, keeps NaN, keeps a one-slice volume's geometry, and refuses vectors in another tool's convention.
    """
    path = Path(path)
    with reading(path):
        if has_suffix(path, TRANSFORMS):
            field = FieldInput(sitk.ReadTransform(str(path))).copy()[1]
        else:
            field = _read(path, as_field=True)
            FieldInput(field)
        if has_suffix(path, NRRD):
            _turn_nrrd_vectors_to_lps(path, field)
    if is_reversed(field):
        warnings.warn(f"{path} maps moving to fixed space ('{REVERSED}'), and J describes that map.", stacklevel=2)
    return field


def read_image(path: Path) -> sitk.Image:
    with reading(path):
        return _read(path, as_field=False)


def read_deformation(path: Path) -> sitk.Image | sitk.Transform:
    """A field, in any file that holds just that, or another of ITK's transforms."""
    if not has_suffix(path, TRANSFORMS):
        return ReadField(path)
    with reading(path):
        try:
            transform = sitk.ReadTransform(str(path)).Downcast()
        except RuntimeError as error:
            if unknown := re.search(r'Could not create an instance of "?([A-Za-z0-9]+)', str(error)):
                raise InputError(
                    f"It holds a {unknown[1]}, which SimpleITK can't read. Export it as a displacement field."
                ) from error
            raise
        return FieldInput(transform).copy()[1] if isinstance(transform, sitk.DisplacementFieldTransform) else transform


def read_transform(path: Path) -> sitk.Transform:
    """An ITK transform file, or a field."""
    field = read_deformation(path)
    if isinstance(field, sitk.Transform):
        return field
    if is_reversed(field):
        raise InputError(f"{path} maps moving to fixed space. Invert it first, with `sitktopo invert`.")
    return SimpleItk().transform(field)


def is_reversed(field: sitk.Image) -> bool:
    return bool(field.HasMetaDataKey(DIRECTION_KEY) and field.GetMetaData(DIRECTION_KEY) == REVERSED)


def cause_of(error: Exception) -> str:
    """A library's message without its source paths and addresses."""
    last = (str(error).strip().splitlines() or [type(error).__name__])[-1]
    return re.sub(r"^.*(ERROR: |\(0x\w+\): )", "", last)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a reader raises into an error that names the file."""
    if not path.is_file():
        raise InputError(
            f"{path} is a folder, not a file." if path.is_dir() else f"{path} does not exist. Check the path."
        )
    try:
        yield
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
    except PermissionError as error:
        raise InputError(f"{path} can't be read: {error.strerror}. Check its permissions.") from error
    except MemoryError as error:
        raise InputError(f"{path} claims more voxels than memory holds. Check its header.") from error
    except Exception as error:
        raise InputError(
            f"{path} can't be read: it is truncated, damaged or not in the format that its name says. "
            f"Copy or export it again. ({cause_of(error)})"
        ) from error


def _read(path: Path, as_field: bool) -> sitk.Image:
    if has_suffix(path, NIFTI):
        from sitktopo.adapters.nifti import read_nifti

        return read_nifti(path, as_field)
    image = sitk.ReadImage(str(path))
    if has_suffix(path, (".vtk",)):
        _refuse_short_vtk(path, image)
    return image


def _refuse_short_vtk(path: Path, image: sitk.Image) -> None:
    """ITK's VTK reader doesn't notice."""
    with path.open("rb") as stream:
        binary = b"\nBINARY" in stream.read(512)
    if binary and path.stat().st_size <= SimpleItk().array(image).nbytes:
        raise EOFError("it is shorter than its header says")


def _turn_nrrd_vectors_to_lps(path: Path, field: sitk.Image) -> None:
    """ITK converts the grid from the header's space, but not the vectors."""
    with path.open("rb") as stream:
        lines = [line.decode("latin-1").lower().partition(":") for line in takewhile(bytes.strip, stream)]
    header = {key: value.strip() for key, _, value in lines}
    frame = [float(number) for number in re.findall(r"[^\s(),]+", header.get("measurement frame", ""))]
    if frame and not np.allclose(frame, np.eye(field.GetDimension()).ravel()):
        raise InputError(
            "Its vectors are in a measurement frame of their own. Save it again from Slicer as a transform."
        )
    if signs := NRRD_SIGNS.get(header.get("space", "")):
        field.MakeUnique()
        SimpleItk().array(field, writable=True)[...] *= np.array(signs, np.float32)
