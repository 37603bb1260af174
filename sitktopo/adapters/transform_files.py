"""ITK's transform files, with the older kind of B-spline that Slicer still writes and SimpleITK doesn't read."""

import re
import shutil
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from sitktopo.adapters.simple_itk import SimpleItk
from sitktopo.adapters.suffixes import TEXT_TRANSFORMS, TRANSFORMS, has_suffix
from sitktopo.adapters.transform_claims import check_transforms
from sitktopo.adapters.transforms import leaves_of
from sitktopo.errors import InputError

LEGACY = "BSplineDeformableTransform"
INVERSE, DEFORMABLE = "Inverse", ("BSplineTransform", "DisplacementFieldTransform")
EXPORT = "In Slicer's Transforms module, use Convert to save it as a displacement field."
# ITK's HDF5 library is not safe in two threads.
_ONE_AT_A_TIME = threading.Lock()


def read_transform_file(path: Path) -> tuple[sitk.Transform, bool]:
    """The transform, and whether the file means its inverse, as when Slicer saves an inverted node."""
    if _is_bare_matrix(path):
        raise InputError(
            "It is a bare matrix, as FSL's flirt and NiftyReg's reg_aladin write, whose meaning depends on the "
            "tool. Convert it to ITK's: c3d_affine_tool IN -oitk OUT.tfm, for flirt with -ref, -src and -fsl2ras."
        )
    check_transforms(path)
    try:
        return _read(path), False
    except RuntimeError as error:
        unknown = re.search(r'Could not create an instance of "?([A-Za-z0-9]+)', str(error))
        if unknown and unknown[1].removeprefix(INVERSE) in DEFORMABLE:
            return _read_inverted(path), True
        if unknown and unknown[1] == LEGACY and has_suffix(path, TEXT_TRANSFORMS):
            return _read_legacy(path), False
        if unknown:
            raise InputError(f"It holds a {unknown[1]}, which is not supported. {EXPORT}") from error
        raise


def write_transform_file(path: Path, transform: sitk.Transform) -> None:
    with _ONE_AT_A_TIME:
        sitk.WriteTransform(transform, str(path))


def _read_with_itk(path: Path) -> sitk.Transform:
    with _ONE_AT_A_TIME:
        return sitk.ReadTransform(str(path)).Downcast()


def _read(path: Path) -> sitk.Transform:
    if path.suffix in TRANSFORMS:
        return _read_with_itk(path)
    # ITK knows its extensions only in lower case.
    return _from_bytes(path.read_bytes(), path.suffix.lower())


def _from_bytes(content: bytes, suffix: str) -> sitk.Transform:
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, f"transform{suffix}")
        copy.write_bytes(content)
        return _read_with_itk(copy)


def _read_legacy(path: Path) -> sitk.Transform:
    """Slicer adds the spline's displacement to the bulk transform: A(x) + u(x), which is A(x + A⁻¹u(x))."""
    heading, spline_text, *rest = re.split(rb"(?m)^(?=Transform:)", path.read_bytes())
    if LEGACY.encode() not in spline_text or len(rest) > 1:
        raise InputError(f"It holds a {LEGACY} among other transforms. {EXPORT}")
    spline = _from_bytes(heading + spline_text.replace(LEGACY.encode(), b"BSplineTransform"), ".tfm")
    if not rest:
        return spline
    bulk, count = _from_bytes(heading + rest[0], ".tfm"), spline.GetDimension()
    matrix = np.reshape(bulk.GetMatrix(), (count, count)) if hasattr(bulk, "GetMatrix") else np.eye(count)
    if not bulk.IsLinear() or not np.linalg.cond(matrix) < 1e12:
        raise InputError(f"Its B-spline's bulk transform is not an invertible linear one. {EXPORT}")
    spline.SetParameters(np.linalg.solve(matrix, np.reshape(spline.GetParameters(), (count, -1))).ravel().tolist())
    return sitk.CompositeTransform([bulk, spline])


def _read_inverted(path: Path) -> sitk.Transform:
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(shutil.copyfile(path, Path(folder, f"transform{path.suffix.lower()}")))
        names = _rename_kinds(copy, lambda name: name.removeprefix(INVERSE))
        if any(name.startswith(DEFORMABLE) for name in names):
            raise InputError(f"It mixes inverted and plain deformations, so neither direction has a formula. {EXPORT}")
        return turned_around(_read_with_itk(copy))


def write_inverted(path: Path, transform: sitk.Transform) -> None:
    """A file that means the transform's inverse. Only Slicer reads it."""
    write_transform_file(path, turned_around(transform))
    _rename_kinds(path, lambda name: INVERSE * name.startswith(DEFORMABLE) + name)


def turned_around(transform: sitk.Transform) -> sitk.Transform:
    """The parts in the opposite order, with the linear ones inverted."""
    parts = [part.GetInverse() if part.IsLinear() else part for part in leaves_of(SimpleItk(), transform)]
    return parts[0] if len(parts) == 1 else sitk.CompositeTransform(parts)


def _rename_kinds(path: Path, rename: Callable[[str], str]) -> list[str]:
    """In place. Returns the names that the file had."""
    if has_suffix(path, TEXT_TRANSFORMS):
        pieces = re.split(r"(?m)(?<=^Transform: )(\w+)", path.read_text("latin-1"))
        names, pieces[1::2] = pieces[1::2], map(rename, pieces[1::2])
        path.write_text("".join(pieces), "latin-1")
        return names
    import h5py

    with h5py.File(path, "r+") as content:
        kinds = [group["TransformType"] for group in content["TransformGroup"].values()]
        names = [kind[0].decode() for kind in kinds]
        for kind, name in zip(kinds, names, strict=True):
            kind[0] = rename(name)
    return names


def _is_bare_matrix(path: Path) -> bool:
    with path.open("rb") as stream:
        words = stream.read(4096).split()
    return len(words) in (12, 16) and all(re.fullmatch(rb"[-+.\deE]+", word) for word in words)
