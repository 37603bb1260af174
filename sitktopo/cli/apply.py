"""`sitktopo apply`."""

from functools import partial
from pathlib import Path

import click
import numpy as np
import SimpleITK as sitk

from sitktopo.cli.common import FILE, convention_option, finish, run_options, running, spacing_option, then_option
from sitktopo.core.field import UNDEFINED_FROM
from sitktopo.core.spline import Array
from sitktopo.errors import InputError, warn
from sitktopo.filters.certification import TopologyCertificationFilter
from sitktopo.filters.coverage import warn_of_points_beyond, warn_of_reference_beyond
from sitktopo.io.deformations import convention_of, file_options, read_chain
from sitktopo.io.images import read_image
from sitktopo.io.registry import convention_named
from sitktopo.io.shapes.files import read_shape, shape_suffixes
from sitktopo.io.suffixes import IMAGE_SUFFIXES, NRRD, has_suffix
from sitktopo.io.writing import Outputs
from sitktopo.tasks.base import Outcome, outputs_beside
from sitktopo.toolkits.simple_itk import SimpleItk
from sitktopo.toolkits.warping import INTERPOLATORS, is_segmentation, warp_image


def _moved(transform: sitk.Transform, points: Array) -> Array:
    moved, count = points.copy(), transform.GetDimension()
    moved[:, :count] = [transform.TransformPoint(point) for point in points[:, :count].tolist()]
    return moved


def _move_shape(outputs: Outputs, source: Path, output: Path, transform: sitk.Transform) -> None:
    shape = read_shape(source, transform.GetDimension())
    warn_of_points_beyond(transform, shape.points[:, : transform.GetDimension()])
    moved = _moved(transform, shape.points)
    undefined = ~(np.abs(moved) < UNDEFINED_FROM**0.5).all(axis=-1)
    if undefined.any():
        raise InputError(f"Point {undefined.argmax() + 1} lies where the field is undefined. Remove it from the list.")
    outputs.write(output, lambda path: shape.write(path, moved, partial(_moved, transform)))


@click.command()
@click.argument("transform", type=FILE)
@click.argument("source", metavar="INPUT", type=FILE)
@click.option("-o", "--output", type=FILE, required=True, help="Where the result goes.")
@click.option("--reference", type=FILE, help="The output's grid: the fixed image.  [default: the field's]")
@click.option(
    "--interpolation", type=click.Choice(list(INTERPOLATORS)), default="linear", show_default=True, help="Of the image."
)
@click.option("--labels", is_flag=True, help="INPUT is a label map: short for --interpolation labels.")
@click.option("--fill", type=float, default=0.0, help="The value beyond INPUT, such as -1000 for CT.  [default: 0]")
@then_option
@convention_option
@spacing_option
@click.option("--moving", type=FILE, help="The moving image, which FSL's files need.  [default: INPUT]")
@run_options
def apply(
    transform: Path,
    source: Path,
    output: Path,
    reference: Path | None,
    interpolation: str,
    labels: bool,
    fill: float,
    then: tuple[Path, ...],
    convention: str | None,
    spacing: str | None,
    moving: Path | None,
) -> None:
    """Warp an image, a series, a label map, points or a surface with TRANSFORM, which may be any tool's.

    An image goes from moving to fixed space. Points (.csv, .tsv, .txt, .pts, .fcsv, .mrk.json) and surfaces (.vtk,
    .stl, .gii) go the other way, from fixed to moving, as in ITK. TRANSFORM is checked too: if it folds, the result is
    still written, and the exit status is 1.
    """
    with outputs_beside([transform, *then, source, reference, moving]) as outputs:
        suffixes = shape_suffixes(source)
        outputs.reserve(output, suffixes or IMAGE_SUFFIXES)
        tool = convention_of(transform, convention_named("The convention", convention))
        needs_moving = tool and tool.depends_on_moving and not suffixes
        options = file_options(convention, reference, moving or (source if needs_moving else None), transform, spacing)
        stored = read_chain([transform, *then], options)
        if stored.is_bare and not (reference or spacing):
            raise InputError(f"{transform} has no place in physical space. Name the fixed image with --reference.")
        if stored.sampled_from and suffixes:
            raise InputError(
                f"{transform} holds {stored.sampled_from}, which is known only at the fixed image's voxels."
            )
        own = SimpleItk().grid(stored.content) if isinstance(stored.content, sitk.Image) else stored.fixed_grid
        mapping, grid = stored.forward_transform(transform), options.reference or own
        certification = TopologyCertificationFilter()
        with running(certification, "checking"):
            report = certification.Execute(mapping)
        if suffixes:
            _move_shape(outputs, source, output, mapping)
        elif grid is None:
            raise InputError(f"{transform} has no grid of its own. Name the fixed image with --reference.")
        else:
            how = "labels" if labels else interpolation
            image = read_image(source, stored.convention, labels=how == "labels", series=True)
            if is_segmentation(image) and not has_suffix(output, NRRD):
                warn(f"{output} can't keep the segments' names. End its name with .seg.nrrd.")
            warped = warp_image(image, grid, mapping, how, fill)
            warn_of_reference_beyond(mapping, grid)
            outputs.write_image(output, warped)
    finish(Outcome(report))
