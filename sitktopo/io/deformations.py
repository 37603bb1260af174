"""Reading any tool's field or transform, through the registry."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import SimpleITK as sitk

from sitktopo.errors import InputError, muted, warn
from sitktopo.io import registry
from sitktopo.io.arrays import grid_of, spacing_of
from sitktopo.io.containers.text_headers import files_of
from sitktopo.io.containers.zarr_nodes import open_node
from sitktopo.io.conventions import Convention
from sitktopo.io.formats.array_based import refuse_other_image
from sitktopo.io.formats.base import DeformationFile, FileOptions, Source, field_grids
from sitktopo.io.formats.niftyreg import NIFTYREG
from sitktopo.io.formats.zarr_store import ZARR_STORE
from sitktopo.io.images import read_grid
from sitktopo.io.reading import reading
from sitktopo.io.stores import HAS_SPACING, FieldStore
from sitktopo.toolkits.objects import FieldInput
from sitktopo.toolkits.simple_itk import SimpleItk
from sitktopo.toolkits.transforms import TransformInput
from sitktopo.toolkits.types import FilePath, Image

UNSAID = "doesn't say whether its vectors are in voxels or millimetres, or along which axes"


def file_options(
    convention: str | None,
    reference: Image | FilePath | None,
    moving: Image | FilePath | None,
    deformation: Path | None = None,
    spacing: Any = None,
) -> FileOptions:
    """From what a user gives. The images are placed as the deformation's tool places them."""
    named = registry.convention_named("The convention", convention)
    tool = convention_of(deformation, named) if deformation else named
    files = [Path(each) if isinstance(each, str | os.PathLike) else None for each in (reference, moving)]
    fixed_grid, moving_grid = (
        read_grid(path, tool) if path else grid_of(cast(Image, image), name)
        for path, image, name in zip(files, (reference, moving), ("reference", "moving image"), strict=True)
    )
    return FileOptions(
        named, fixed_grid, moving_grid, spacing_of("The spacing", spacing), image_files=(files[0], files[1])
    )


def convention_of(path: Path, named: Convention | None) -> Convention | None:
    """As far as the name or the header tells."""
    with reading(path):
        own = registry.recognised(source := Source(path))
        declared = own.declared_by(source) if own else []
    return (own and own.tool) or named or (declared[0] if declared else None)


def files_of_deformation(path: Path) -> list[Path]:
    """All that it is read from, as far as they can be found."""
    with suppress(InputError), muted(), reading(path):
        if own := registry.recognised(source := Source(path)):
            return own.files_of(source)
    return files_of(path)


def is_matrix_of(path: Path, convention: Convention | None) -> bool:
    """Whether the file is a bare matrix that this convention explains. ITK's transforms have the same names."""
    if convention is None or not convention.is_linear:
        return False
    with reading(path):
        own = registry.recognised(Source(path))
    return own is not None and convention in own.conventions


def read_deformation(path: Path, options: FileOptions) -> DeformationFile:
    with reading(path):
        source, named = Source(path), options.convention
        if source.nifti is not None:
            refuse_other_image(source, named)
        own = registry.recognised(source)
        if own and own.is_unmistakable and named not in own.conventions:
            named = None
        reader = (
            own
            if own and (named is None or own.is_unmistakable or own.holds(path, named))
            else registry.format_for(path, named)
        )
        if reader is None:
            assert named
            raise InputError(f"This format is read as ITK reads it. '{named.name}' needs {registry.files_for(named)}.")
        if reader.tool and reader is not own:
            raise ValueError(f"it doesn't begin as {reader.files} of its tool does")
        if reader.needs_convention:
            options = replace(options, convention=_settled(source, named, own.declared_by(source) if own else []))
        found = replace(reader.read(source, options), format=reader)
        if reader.tool and isinstance(found.content, sitk.Transform):
            # NaN and the like should be refused under the file's name.
            TransformInput(found.content)
        if options.spacing and not found.is_bare:
            raise InputError(HAS_SPACING)
    if found.inverted:
        warn(f"{path} maps moving to fixed space, and J describes that map.")
    if found.sampled_from:
        warn(f"{path} holds {found.sampled_from}, which is taken as the field that it gives on the fixed grid.")
    return found


def open_field_store(path: Path, options: FileOptions) -> FieldStore:
    """The field in a Zarr store, of which only the metadata are read."""
    with reading(path):
        declared = ZARR_STORE.declared_by(source := Source(path))
        return FieldStore.of(
            open_node(path), replace(options, convention=_settled(source, options.convention, declared))
        )


def read_chain(paths: Sequence[Path], options: FileOptions) -> DeformationFile:
    """Files in the order in which they act on a fixed point. The convention is for those whose headers name none."""
    if len(paths) == 1:
        return read_deformation(paths[0], options)
    files: list[DeformationFile] = []
    for number, path in enumerate(paths):
        named = options.convention if _needs_name(path, options.convention) else None
        tool = convention_of(path, named)
        if tool and (tool.depends_on_moving or tool.in_voxels):
            raise InputError(
                f"{path} depends on its own two images, which a chain doesn't name. Convert it by itself first, with "
                "`sitktopo convert`."
            )
        # Only the first file lies on the fixed image.
        own = FileOptions(named) if number else FileOptions(named, options.reference, spacing=options.spacing)
        # Each file starts where the one before it ends.
        ends = None if number else options.image_files[0], options.image_files[1] if number == len(paths) - 1 else None
        own = replace(
            own, image_files=ends, series=(files[-1].series[1] if files else None, None), invert=options.invert
        )
        if number and tool and tool.application is NIFTYREG:
            # Its files are in the images' own unit, which only the first of them learns from the reference.
            own = replace(own, moving=options.reference or options.moving)
        files.append(read_deformation(path, own))
    first, defined = files[0], files[0].defined_nodes()
    grid = SimpleItk().grid(first.content) if isinstance(first.content, sitk.Image) else first.fixed_grid
    members = [each.forward_transform(path) for each, path in zip(files, paths, strict=True)]
    if len({member.GetDimension() for member in members}) > 1:
        raise InputError("The chain's files differ in dimension.")
    whole, sampled = sitk.CompositeTransform(members[::-1]), max(each.sampled_from for each in files)
    # The fields say how the chain is interpolated.
    dense = [each.application for each in files if field_grids(each.content)]
    if len({each.interpolator for each in dense}) > 1:
        warn(f"The chain's tools interpolate fields differently. It is judged as {dense[0].tool} would apply it.")
    return DeformationFile(
        whole,
        named=first.convention,
        applied_as=dense[0] if dense else None,
        fixed_grid=grid,
        defined_at_start=defined,
        series=(first.series[0], files[-1].series[1]),
        sampled_from=sampled,
    )


def _needs_name(path: Path, named: Convention | None) -> bool:
    with reading(path):
        if own := registry.recognised(source := Source(path)):
            return own.needs_convention and len(own.declared_by(source)) != 1
    reader = registry.format_for(path, named)
    return bool(named and not named.is_linear and reader and not reader.tool)


def _settled(source: Source, named: Convention | None, declared: list[Convention]) -> Convention:
    """A name overrides the header."""
    said = " or ".join(each.name for each in declared)
    if named is None and len(declared) != 1:
        variants = " or ".join(each.name.rpartition("-")[2] for each in declared)
        doubt = f"may be {variants}" if declared else UNSAID
        raise InputError(f"{source.path} {doubt}. Name the convention (--convention):{registry.choices(*declared)}")
    if named and declared and named not in declared and [each.intent for each in declared] != [named.also_under]:
        warn(f"The header of {source.path} says {said}, and it is read as {named.name}.")
    return named or declared[0]


def ReadField(
    path: FilePath,
    convention: str | None = None,
    reference: Image | FilePath | None = None,
    moving: Image | FilePath | None = None,
    *,
    spacing: Sequence[float] | None = None,
) -> sitk.Image:
    """Read any tool's displacement field.

    Unlike `sitk.ReadImage`, it refuses a file that is cut short, keeps NaN, and keeps the geometry of a one-slice
    volume. It doesn't judge the field.

    Args:
        path: The file.
        convention: What its vectors mean. It is needed only where the header doesn't say, and the error then lists the
            choices.
        reference: The fixed image or its file, which gives a bare array its place in space.
        moving: The moving image or its file, which FSL's conventions need.
        spacing: For a bare array with no reference, the distance between its nodes along each of its axes.

    Returns:
        A SimpleITK vector image in LPS millimetres.

    Raises:
        InputError: The file is not understood in full.

    Example:
        >>> import pathlib, tempfile, numpy as np
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.save(path := pathlib.Path(folder, "flow.npy"), np.ones((2, 8, 6)))
        ...     ReadField(path, "voxel").GetSize()
        (8, 6)
    """
    content = read_deformation(Path(path), file_options(convention, reference, moving, Path(path), spacing)).content
    if isinstance(content, sitk.Transform):
        with reading(Path(path)):
            FieldInput(content)
    return cast(sitk.Image, content)


def ReadTransform(
    path: FilePath | Sequence[FilePath],
    convention: str | None = None,
    reference: Image | FilePath | None = None,
    moving: Image | FilePath | None = None,
) -> sitk.Transform:
    """Read any tool's matrix, B-spline or field as the map from fixed to moving LPS points. It doesn't judge the map.

    Args:
        path: The file, or a list of them in the order in which they act on a fixed point.
        convention: What the numbers mean. It is needed only where the file doesn't say, and the error then lists the
            choices.
        reference: The fixed image or its file. FSL's files, NiftyReg's velocities and bare arrays need it.
        moving: The moving image or its file, which FSL's files need.

    Returns:
        A SimpleITK transform. A spline stays a spline, and a field is a `DisplacementFieldTransform`.

    Raises:
        InputError: A file is not understood in full.

    Example:
        >>> import pathlib, tempfile, numpy as np
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.savetxt(path := pathlib.Path(folder, "affine.txt"), np.diag([2, 1, 1, 1]))
        ...     ReadTransform(path, "aladin").TransformPoint((1, 1, 1))
        (2.0, 1.0, 1.0)
    """
    paths = [Path(path)] if isinstance(path, str | os.PathLike) else [Path(each) for each in path]
    if not paths:
        raise InputError("The list of files is empty.")
    stored = read_chain(paths, file_options(convention, reference, moving, paths[0]))
    return stored.forward_transform(paths[0])
