"""The base of the formats that keep a field as a plain array, in NIfTI, .npy or .npz."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import SimpleITK as sitk
from numpy.typing import NDArray

from sitktopo.core.grid import Grid
from sitktopo.errors import InputError, warn
from sitktopo.io.arrays import ArrayField, Layout
from sitktopo.io.conventions import Convention, Encoding, Intent
from sitktopo.io.formats.base import Deformation, DeformationFile, FileOptions, Format, Original, Source
from sitktopo.io.guards.sizes import check_arrays
from sitktopo.io.suffixes import ARRAYS, NIFTI, has_suffix
from sitktopo.toolkits.simple_itk import SimpleItk

if TYPE_CHECKING:
    from nibabel import Nifti1Header


@dataclass(frozen=True)
class NiftiOriginal(Original):
    header: "Nifti1Header"
    field: ArrayField
    grid: Grid

    def takes(self, path: Path, content: Deformation, options: FileOptions) -> bool:
        return has_suffix(path, NIFTI) and options.convention is self.field.convention

    def write(self, path: Path, content: Deformation, options: FileOptions) -> None:
        from sitktopo.io.containers.nifti import write_nifti

        assert isinstance(content, sitk.Image)
        intent = self.field.convention.intent or Intent()
        write_nifti(path, self.field.holding(content), self.grid, intent, self.header)


@dataclass(frozen=True)
class ArchiveOriginal(Original):
    """All the arrays of a file, and the field's name among them."""

    arrays: dict[str, NDArray[Any]]
    key: str
    field: ArrayField

    def takes(self, path: Path, content: Deformation, options: FileOptions) -> bool:
        return has_suffix(path, (".npz",)) and options.convention is self.field.convention

    def write(self, path: Path, content: Deformation, options: FileOptions) -> None:
        assert isinstance(content, sitk.Image)
        _write_archive(path, {**self.arrays, self.key: self.field.holding(content)})


class ArrayFormat(Format):
    files = "a NIfTI, .npy or .npz file"
    field_suffixes = (".nii.gz", ".nii", *ARRAYS)
    needs_convention = True

    def __init__(self, *conventions: Convention) -> None:
        self.conventions = conventions

    def recognises(self, source: Source) -> bool:
        return bool(self.declared_by(source))

    def declared_by(self, source: Source) -> list[Convention]:
        return [each for each in self.conventions if declares(source, each.intent, each.has_time_axis)]

    def holds(self, path: Path, convention: Convention) -> bool:
        return convention in self.conventions and has_suffix(path, (*NIFTI, *ARRAYS))

    def read(self, source: Source, options: FileOptions) -> DeformationFile:
        assert options.convention
        if source.nifti is None:
            return _read_arrays(source, options.convention, options)
        return _read_nifti(self, source, options.convention, options)

    def write(self, path: Path, content: Deformation, options: FileOptions, like: DeformationFile | None) -> None:
        assert options.convention and isinstance(content, sitk.Image)
        convention, grid, is_nifti = (
            options.convention,
            self.placed(SimpleItk().grid(content), options),
            has_suffix(path, NIFTI),
        )
        if like and like.array and like.convention is convention and like.is_bare != is_nifti:
            array = like.array.holding(content)
        else:
            layout = options.layout or usual_layout(convention, grid, is_nifti)
            array = stored_array(content, convention.encoding(grid, options.moving), layout, None, is_nifti)
        if is_nifti:
            from sitktopo.io.containers.nifti import write_nifti

            write_nifti(path, array, grid, convention.intent or Intent(), None)
        elif has_suffix(path, (".npz",)):
            _write_archive(path, {"arr_0": array})
        else:
            with path.open("wb") as stream:
                np.save(stream, array)


def stored_array(
    field: sitk.Image, encoding: Encoding, layout: Layout, like: DeformationFile | None, x_fastest: bool = True
) -> NDArray[Any]:
    """The array of `like` with the field in it, or else a new one of the field's precision."""
    if like and like.array:
        return like.array.holding(field)
    moves = SimpleItk().array(field).reshape(*layout.size[::-1], -1)
    array = np.empty(layout.shape, moves.dtype, "F" if x_fastest else "C")
    layout.view(array)[...] = encoding.encode(moves)
    return array


def declares(source: Source, intent: Intent | None, has_time_axis: bool = True) -> bool:
    """An intent's name and parameter count only where it has a name. Other tools leave anything in them."""
    if intent is None or source.intent.code != intent.code or (has_time_axis and len(source.nifti.shape) != 5):
        return False
    return not intent.name or (source.intent.name.startswith(intent.name) and source.intent.p1 == intent.p1)


def refuse_other_image(source: Source, named: Convention | None) -> None:
    """A NIfTI file whose shape is no field's."""
    shape = source.nifti.shape
    if source.nifti.get_data_dtype().names:
        raise InputError(f"{source.path} holds colours, and is not a displacement field.")
    if np.prod(shape[3:]) == 1 and not (named and named.in_voxels):
        raise InputError(
            f"This is a scalar image of size {shape}, not a displacement field. Give the warp that the "
            "registration wrote: a vector image with one component for each axis."
        )
    if not {2, 3} & set(shape):
        raise InputError(f"{source.path} holds a series of shape {shape}, not a field of 2 or 3 components.")


def _read_nifti(reader: Format, source: Source, convention: Convention, options: FileOptions) -> DeformationFile:
    from sitktopo.io.containers.nifti import disputed_form, grid_of_nifti, plain_floats, read_into, voxels_of

    nifti, reference = source.nifti, options.reference if convention.in_voxels else None
    layout = Layout.of(nifti.shape, convention, reference)
    grid = reference or grid_of_nifti(source.path, nifti, layout.size, convention)
    if not convention.in_voxels and (form := disputed_form(nifti, grid)):
        warn(
            f"The qform and the sform of {source.path} disagree, so ITK and other tools may read it as different "
            f"maps. It is judged on its {form}, which the convention '{convention.name}' goes by."
        )
    grid = reference or reader.placed(grid, options)
    encoding, kind = convention.encoding(grid, options.moving), plain_floats(nifti)
    if kind and encoding.is_lps and not convention.caveat(grid, options.moving):
        # The commonest file is held only once.
        image = SimpleItk().zero_field(grid, sitk.sitkVectorFloat32 if kind == np.float32 else None)
        array = ArrayField(None, convention, layout, encoding, image)
        read_into(nifti, layout.array_of(image, writable=True))
    else:
        array = ArrayField.of(voxels_of(nifti), convention, layout, grid, options.moving)
    return DeformationFile(
        array.image, array, original=NiftiOriginal(nifti.header, array, grid), fixed_grid=grid if grid.stated else None
    )


def _read_arrays(source: Source, convention: Convention, options: FileOptions) -> DeformationFile:
    check_arrays(source.path)
    try:
        loaded = np.load(source.path, allow_pickle=False)
        archive = dict(loaded) if hasattr(loaded, "files") else {"arr_0": loaded}
    except ValueError as error:
        if "pickle" not in str(error):
            raise
        raise InputError("It holds pickled objects, which could run code. Save a plain array with np.save.") from error
    keys = [key for key, array in archive.items() if array.ndim > 2 or len(archive) == 1]
    if len(keys) != 1:
        raise InputError(f"It holds the arrays {', '.join(archive)}. Save the field by itself.")
    array = ArrayField.from_array(archive[keys[0]], convention, options.reference, options.moving, options.spacing)
    return DeformationFile(array.image, array, original=ArchiveOriginal(archive, keys[0], array), is_bare=True)


def usual_layout(convention: Convention, grid: Grid, is_nifti: bool) -> Layout:
    """NIfTI keeps vectors on its fifth axis. A tool that has them on the fourth still needs a third before that."""
    is_padded = is_nifti and not convention.in_voxels and (convention.has_time_axis or grid.dimension == 2)
    spare = (1,) * (4 - grid.dimension) * is_padded
    size = grid.shape if convention.z_first else grid.size
    return Layout(
        (*(1,) * convention.has_batch_axis, *size, *spare, grid.dimension), grid.size, False, convention.z_first
    )


def _write_archive(path: Path, arrays: dict[str, Any]) -> None:
    with path.open("wb") as stream:
        np.savez_compressed(stream, **arrays)
