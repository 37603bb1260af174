"""`sitktopo apply`."""

from pathlib import Path

import click
import numpy as np
import SimpleITK as sitk

from sitktopo.adapters.field_files import Meaning, read_transform
from sitktopo.adapters.objects import FieldInput
from sitktopo.adapters.points import POINT_SUFFIXES, read_points
from sitktopo.adapters.reading import read_image
from sitktopo.adapters.suffixes import ARRAYS, IMAGE_SUFFIXES, has_suffix
from sitktopo.adapters.transforms import spline_of
from sitktopo.adapters.warping import INTERPOLATORS, warp_image
from sitktopo.adapters.writing import Outputs
from sitktopo.cli.common import FILE, convention_option, finish, run_options, running
from sitktopo.errors import InputError, warn
from sitktopo.field import UNDEFINED_FROM
from sitktopo.filters.certification import TopologyCertificationFilter
from sitktopo.grid import Grid
from sitktopo.tasks.base import Outcome, loaded


def _move_points(points: np.ndarray, transform: sitk.Transform, grid: Grid | None) -> np.ndarray:
    if grid:
        outside = ~grid.holds(points)
        if outside.any():
            warn(
                f"{outside.sum()} of {len(points)} points lie outside the field, first point {outside.argmax() + 1}. "
                "As in ITK, they stay where they are."
            )
    moved = np.array([transform.TransformPoint(point) for point in points.tolist()])
    undefined = ~(np.abs(moved) < UNDEFINED_FROM**0.5).all(axis=-1)
    if undefined.any():
        raise InputError(f"Point {undefined.argmax() + 1} lies where the field is undefined. Remove it from the list.")
    return moved


@click.command()
@click.argument("transform", type=FILE)
@click.argument("source", metavar="INPUT", type=FILE)
@click.option("-o", "--output", type=FILE, required=True, help="Where the result goes.")
@click.option("--reference", type=FILE, help="The output's grid: the fixed image.  [default: the field's]")
@click.option("--interpolation", type=click.Choice(list(INTERPOLATORS)), default="linear", show_default=True)
@click.option("--labels", is_flag=True, help="INPUT is a label map: short for --interpolation labels.")
@convention_option
@click.option("--moving", type=FILE, help="The moving image, which FSL's conventions need.  [default: INPUT]")
@run_options
def apply(
    transform: Path,
    source: Path,
    output: Path,
    reference: Path | None,
    interpolation: str,
    labels: bool,
    convention: str | None,
    moving: Path | None,
) -> None:
    """Warp an image, a label map or a list of points with TRANSFORM, a field or an ITK transform.

    An image goes from moving to fixed space. Points (.csv, .tsv, .txt, .pts; LPS mm) go the other way, from fixed to
    moving, as in ITK. It is checked too: if it folds, the result is still written, and the exit status is 1.
    """
    are_points = has_suffix(source, POINT_SUFFIXES)
    with Outputs([transform, source, reference, moving]) as outputs:
        outputs.reserve(output, POINT_SUFFIXES if are_points else IMAGE_SUFFIXES)
        like = loaded(reference)
        is_fsl = (convention or "").lower().startswith("fsl")
        meaning = Meaning.of(convention, like, moving or (source if is_fsl and not are_points else None))
        if has_suffix(transform, ARRAYS) and like is None:
            raise InputError(f"{transform} has no place in physical space. Name the fixed image with --reference.")
        mapping, grid = read_transform(transform, meaning), None
        certification = TopologyCertificationFilter()
        with running(certification, "checking"):
            report = certification.Execute(mapping)
        if isinstance(mapping, sitk.DisplacementFieldTransform):
            grid = FieldInput(mapping).field.grid
            like = mapping.GetDisplacementField() if like is None else like
        elif isinstance(mapping, sitk.BSplineTransform):
            grid = spline_of(mapping).patch_grid
        if are_points:
            table = read_points(source, mapping.GetDimension())
            table.points = _move_points(table.points, mapping, grid)
            outputs.write(output, table.write)
        elif like is None:
            raise InputError(f"{transform} has no grid of its own. Name the fixed image with --reference.")
        else:
            how = "labels" if labels else interpolation
            outputs.write_image(output, warp_image(read_image(source), like, mapping, how))
    finish(Outcome(report))
