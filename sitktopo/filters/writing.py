"""Writing a field so that the file itself is certified: formats round geometry and vectors."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import SimpleITK as sitk

from sitktopo.core.claim import Claim
from sitktopo.core.grid import Grid
from sitktopo.errors import CorrectionError, InputError, muted, warn
from sitktopo.filters.as_applied import proved_as_applied
from sitktopo.filters.certification import TopologyCertificationFilter
from sitktopo.filters.coverage import warn_of_reference_beyond
from sitktopo.filters.direction import either_way
from sitktopo.io.deformations import file_options, files_of_deformation, read_deformation
from sitktopo.io.formats.base import DIRECTION_KEY, REVERSED, Deformation, DeformationFile, FileOptions, finite_nodes
from sitktopo.io.registry import ALL_SUFFIXES, own_convention, suffixes_for
from sitktopo.io.writing import Outputs, format_to_write, interpolator_to_write
from sitktopo.report import TopologyReport
from sitktopo.toolkits.objects import FieldInput
from sitktopo.toolkits.simple_itk import SimpleItk
from sitktopo.toolkits.transforms import TransformInput, is_field, transform_of
from sitktopo.toolkits.types import FilePath, Image


def write_certified(
    outputs: Outputs,
    path: Path,
    content: Deformation,
    claim: Claim,
    options: FileOptions,
    like: DeformationFile | None = None,
    *,
    keep_folded: bool = False,
    watch: Callable[[Any, str], AbstractContextManager[None]] = lambda proof, title: nullcontext(),
) -> TopologyReport:
    """Stage a file, and prove the claim for it as its own tool reads it. Every transform is written through here.

    It raises unless the claim holds. With `keep_folded` the report alone tells.
    """
    written = outputs.write_deformation(path, content, either_way(options), like)
    claim = replace(claim, interpolator=written.interpolator(claim.interpolator, options.reference))
    proof = claim.put_to(TopologyCertificationFilter()).SetMask(finite_nodes(content))
    with watch(proof, "checking"), muted():
        report = proved_as_applied(proof, written.content, written.application)
    if report.certified or keep_folded:
        return report
    with muted():
        if proved_as_applied(proof, content, written.application).certified:
            raise CorrectionError(f"The format of {path} rounds too much to keep the proof. Use .nrrd or .h5.")
    is_image, is_cubic = isinstance(content, sitk.Image), claim.interpolator == "cubic"
    raise CorrectionError(
        f"As {path} would hold it, the {'field' if is_image else 'transform'} folds or collapses in "
        f"{report.violating_cells + report.undecided_cells:,} cells{' under cubic interpolation' * is_cubic}, so it "
        "was not written. Repair it with "
        f"{'DisplacementFieldTopologyCorrection' if is_image else 'BSplineTopologyCorrectionFilter'}"
        f"{', for that interpolator' * is_cubic}."
    )


def sampled_on(transform: sitk.Transform, grid: Grid | None) -> sitk.Image:
    if grid is None or grid.dimension != transform.GetDimension():
        raise InputError("The transform has no grid of its own. Name a fixed image of its dimension: --reference.")
    warn_of_reference_beyond(transform, grid)
    return SimpleItk().sampled(transform, grid)


def fitted(content: Deformation, path: Path, options: FileOptions, like: DeformationFile | None) -> Deformation:
    """As it is if that file can hold it, and otherwise sampled on the reference."""
    writer = format_to_write(path, content, options.convention, like)
    if isinstance(content, sitk.Image) or writer.takes(content, like):
        return content
    field = sampled_on(content, options.reference)
    if like and like.inverted:
        field.SetMetaData(DIRECTION_KEY, REVERSED)
    return field


def WriteField(
    field: Any,
    path: FilePath,
    convention: str | None = None,
    moving: Image | FilePath | None = None,
    *,
    interpolator: str | None = None,
) -> None:
    """Write a field in any tool's convention, and certify the file. It appears whole or not at all.

    Args:
        field: A vector image of LPS millimetres, or a `DisplacementFieldTransform`, from SimpleITK or itk.
        path: Where it goes. The extension chooses the format.
        convention: Whose vectors to write, such as "niftyreg". The default is ITK's, and a bare array needs a name.
        moving: The moving image or its file, which FSL's conventions need.
        interpolator: What to prove the file for, "linear" or "cubic". The default is that of the convention's tool.

    Raises:
        CorrectionError: The field folds, as the file would hold it.
        InputError: The file can't be written, or its format can't hold the field.
    """
    options = file_options(convention, None, moving)
    _write_alone(_image_of(field), Path(path), suffixes_for(options.convention), interpolator, options)


def WriteTransform(
    transform: Any,
    path: FilePath,
    convention: str | None = None,
    reference: Image | FilePath | None = None,
    moving: Image | FilePath | None = None,
    *,
    like: FilePath | None = None,
    interpolator: str | None = None,
) -> None:
    """Write any transform in any tool's format, and certify the file. It appears whole or not at all.

    Where the format can't hold the transform as it is, the field that it gives on the reference is written.

    Args:
        transform: A linear, B-spline or composite transform, or a field, from SimpleITK or itk.
        path: Where it goes. The extension chooses the format.
        convention: Whose file to write, such as "transformix" or "flirt". The default is that of `like`, or of an
            extension that only one tool uses, or else ITK's.
        reference: The fixed image or its file.
        moving: The moving image or its file, which the files of FSL and FreeSurfer need.
        like: The file that the transform was read from before it was corrected. Its format, its control grid and its
            other settings are kept. By default there is none.
        interpolator: What to prove its fields for, "linear" or "cubic". The default is that of the file's tool.

    Raises:
        CorrectionError: The transform folds, as the file would hold it.
        InputError: The file can't be written, or its format can't hold the transform.
    """
    path, original = Path(path), None if like is None else Path(like)
    options, stored = file_options(convention, reference, moving, original), None
    if original:
        stored = read_deformation(original, options)
        options = replace(stored.completed(options), convention=options.convention or own_convention(stored, path))
    content = _image_of(transform) if is_field(transform) else transform
    if not isinstance(content, Deformation):
        content = transform_of(TransformInput(content).parts)
    content = fitted(content, path, options, stored)
    if (
        stored
        and stored.array
        and not (
            isinstance(content, sitk.Image) and SimpleItk().grid(content).matches(SimpleItk().grid(stored.array.image))
        )
    ):
        raise InputError(f"The transform is not a field on the grid of {like}, so it can't be written like that file.")
    _write_alone(
        content, path, ALL_SUFFIXES, interpolator, options, stored, files_of_deformation(original) if original else []
    )


def _image_of(field: Any) -> sitk.Image:
    source = FieldInput(field, nodes_only=True).field
    return field if isinstance(field, sitk.Image) else SimpleItk().image(source.vectors, source.grid, vector=True)


def _write_alone(
    content: Deformation,
    path: Path,
    suffixes: tuple[str, ...],
    interpolator: str | None,
    options: FileOptions,
    like: DeformationFile | None = None,
    inputs: Sequence[Path] = (),
) -> None:
    if interpolator is not None:
        interpolator = TopologyCertificationFilter().SetInterpolator(interpolator).GetInterpolator()
    elif like and like.applied_as:
        interpolator = interpolator_to_write(path, options.convention, None, like)
    with Outputs(inputs) as outputs:
        outputs.reserve(path, suffixes)
        report = write_certified(outputs, path, content, Claim(interpolator=interpolator), options, like)
    for message in report.warnings if report.rim and report.rim.folded_cells else ():
        warn(message)
