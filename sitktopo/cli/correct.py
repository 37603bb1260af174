"""`sitktopo correct`."""

from typing import Any

import click

from sitktopo.cli.blocks import block_options, run_task
from sitktopo.cli.command import Command
from sitktopo.cli.common import (
    FILE,
    bound_options,
    convention_option,
    image_options,
    interpolator_option,
    plot_option,
    spacing_option,
    threads_option,
)
from sitktopo.cli.console import Console
from sitktopo.correction.cyclic import VARIANTS
from sitktopo.filters.correction.field import METHODS
from sitktopo.tasks.correct import CorrectTask


@click.command(cls=Command)
@click.argument("field", type=FILE)
@click.option("-o", "--output", type=FILE, required=True, help="Where the corrected field goes.")
@bound_options(0.01)
@click.option("--pinned-mask", type=FILE, help="Its nonzero voxels keep their vectors.")
@click.option("--pin-border", is_flag=True, help="The nodes on the grid's faces keep their vectors.")
@click.option(
    "--method", type=click.Choice(METHODS), default=METHODS[0], show_default=True, help="How to correct a field."
)
@click.option(
    "--variant", type=click.Choice(VARIANTS), help="cyclic: how the projections alternate.  [default: serial]"
)
@click.option("--determinants", type=click.Choice([8, 64]), help="cyclic: how many a cell.  [default: 8]")
@click.option("--block-size", type=click.IntRange(0), help="cyclic: move only blocks this wide.  [default: all]")
@click.option("--error-measures", is_flag=True, help="Also report the change of gradients and cell volumes.")
@convention_option
@image_options
@spacing_option
@interpolator_option
@plot_option
@block_options
@threads_option
def correct(console: Console, **options: Any) -> None:
    """Write the certified field nearest to FIELD, or for a B-spline or composite file, the nearest such transform.

    From one Zarr store to another it works in blocks, and a run that was stopped resumes.
    """
    run_task(console, CorrectTask, **options)
