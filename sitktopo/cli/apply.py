"""`sitktopo apply`."""

from typing import Any

import click

from sitktopo.cli.command import Command
from sitktopo.cli.common import (
    FILE,
    convention_option,
    fill_option,
    interpolator_option,
    spacing_option,
    then_option,
    threads_option,
)
from sitktopo.cli.console import Console
from sitktopo.tasks.apply import ApplyTask
from sitktopo.toolkits.warping import INTERPOLATORS


@click.command(cls=Command)
@click.argument("transform", type=FILE)
@click.argument("input", type=FILE)
@click.option("-o", "--output", type=FILE, required=True, help="Where the result goes.")
@click.option("--reference", type=FILE, help="The output's grid: the fixed image.  [default: the field's]")
@click.option(
    "--interpolation", type=click.Choice(list(INTERPOLATORS)), default="linear", show_default=True, help="Of the image."
)
@click.option("--labels", is_flag=True, help="INPUT is a label map: short for --interpolation labels.")
@fill_option
@then_option
@convention_option
@spacing_option
@click.option("--moving", type=FILE, help="The moving image, which FSL's files need.  [default: INPUT]")
@interpolator_option
@threads_option
def apply(console: Console, **options: Any) -> None:
    """Warp an image, a series, a label map, points or a surface with TRANSFORM, which may be any tool's.

    An image goes from moving to fixed space. Points (.csv, .tsv, .txt, .pts, .fcsv, .mrk.json) and surfaces (.vtk,
    .stl, .gii) go the other way, from fixed to moving, as in ITK. TRANSFORM is checked too: if it folds, the result is
    still written, and the exit status is 1.
    """
    console.finish(ApplyTask(**options).run(console.watch))
