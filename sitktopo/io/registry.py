"""The table of formats, and what follows from it: a file's format, the conventions, and the names to write under."""

from pathlib import Path
from typing import Any

from sitktopo.errors import InputError
from sitktopo.io.conventions import Convention
from sitktopo.io.formats import (
    afni,
    bare_matrix,
    bigstream,
    dicom_registration,
    dipy,
    elastix,
    fnirt,
    freesurfer,
    freesurfer_lta,
    fsl,
    grid_sample,
    itk_field,
    itk_transform,
    mrtrix,
    niftyreg,
    niftyreg_grid,
    plastimatch,
    slicer,
    voxelmorph,
    zarr_store,
)
from sitktopo.io.formats.base import DeformationFile, Format, Source
from sitktopo.io.suffixes import has_suffix

# The general come first, and are asked last.
MODULES = (
    *(itk_field, slicer, itk_transform, afni, niftyreg, fsl, voxelmorph, grid_sample),
    *(bare_matrix, elastix, plastimatch, niftyreg_grid, fnirt, mrtrix, freesurfer, freesurfer_lta, dicom_registration),
    *(dipy, bigstream, zarr_store),
)

FORMATS: list[Format] = [each for module in MODULES for each in module.FORMATS]
CONVENTIONS = {convention.name: convention for each in FORMATS for convention in each.conventions}
DEFAULT = itk_field.ITK
FIELD_SUFFIXES = tuple(dict.fromkeys(suffix for each in FORMATS for suffix in each.field_suffixes))
TRANSFORM_SUFFIXES = tuple(dict.fromkeys(suffix for each in FORMATS for suffix in each.transform_suffixes))
ALL_SUFFIXES = tuple(dict.fromkeys([*FIELD_SUFFIXES, *(suffix for each in FORMATS for suffix in each.suffixes)]))


def recognised(source: Source) -> Format | None:
    """The format that the file shows itself to be."""
    return next((each for each in reversed(FORMATS) if each.recognises(source)), None)


def format_for(path: Path, convention: Convention | None) -> Format | None:
    """The format in which a file of this name holds that convention."""
    only = implied(path)
    if only and convention not in (None, only):
        return None
    return next((each for each in reversed(FORMATS) if each.holds(path, convention or usual(path))), None)


def implied(path: Path) -> Convention | None:
    """The convention of a name that only one tool uses."""
    able = [each for each in FORMATS if has_suffix(path, each.suffixes)]
    return (*able[0].conventions, able[0].tool)[0] if len(able) == 1 and able[0].tool else None


def usual(path: Path) -> Convention:
    """The convention of a new file of this name, unless another is asked for."""
    own = next((each.usual for each in FORMATS if each.usual and has_suffix(path, each.suffixes)), None)
    return implied(path) or own or DEFAULT


def own_convention(stored: DeformationFile, path: Path) -> Convention | None:
    """The convention in which a file of this name serves the same tool, if there is one."""
    native = stored.format.conventions if stored.format and stored.format.tool else ()
    return next((each for each in (*native, stored.convention) if each and format_for(path, each)), None)


def convention_for_matrix(path: Path, convention: Convention | None) -> Convention | None:
    """That one if a file of this name holds it, or else the one in which its tool keeps matrices, or else None."""
    if convention is None:
        return None
    has_tool = convention.application != DEFAULT.application
    kin = (each for each in CONVENTIONS.values() if each.is_linear and each.application is convention.application)
    return next((each for each in (convention, *(kin if has_tool else ())) if format_for(path, each)), None)


def suffixes_for(convention: Convention | None) -> tuple[str, ...]:
    """The names under which a field can be written, and the further ones that this convention has."""
    own = (
        suffix for each in FORMATS if each.usual or convention in each.conventions for suffix in each.native_suffixes
    )
    return tuple(dict.fromkeys([*FIELD_SUFFIXES, *own]))


def holds_transforms(path: Path) -> bool:
    """Whether a file of this name can hold more than a field."""
    return has_suffix(path, TRANSFORM_SUFFIXES)


def files_for(convention: Convention) -> str:
    """For a message."""
    return next(each.files for each in FORMATS if convention in each.conventions)


def choices(*conventions: Convention) -> str:
    """For a message: these, or else all."""
    return "".join(f"\n  {each.name}: {each.description}" for each in conventions or CONVENTIONS.values())


def convention_named(label: str, value: Any) -> Convention | None:
    if value is None:
        return None
    name = value.lower().replace("_", "-") if isinstance(value, str) else None
    for convention in CONVENTIONS.values():
        if name in (convention.name, *convention.aliases):
            return convention
    similar = [each for each in CONVENTIONS.values() if name is not None and each.name.startswith(name)]
    raise InputError(f"{label} must be one of these, not {value!r}:{choices(*similar)}")
