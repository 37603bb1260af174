"""`sitktopo check`."""

from typing import Any

import click
from click.core import ParameterSource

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
    then_option,
    threads_option,
)
from sitktopo.cli.console import Console
from sitktopo.io.suffixes import is_store
from sitktopo.tasks.check import CheckTask


@click.command(cls=Command)
@click.argument("field", type=FILE)
@then_option
@bound_options(0.0)
@click.option("--mask", type=FILE, help="Judge only the cells that touch its nonzero voxels.")
@click.option("--statistics/--no-statistics", default=True, help="Also give SDlogJ, fold clusters and more.")
@click.option("--jacobian-map", type=FILE, help="Save J by central differences (not log J).")
@click.option("--beltrami-map", type=FILE, help="Save the conformal distortion: 0 none, 1 flat, above 1 folded.")
@click.option("--dilatation-map", type=FILE, help="Save the same as a ratio of stretches.")
@click.option("--corner-map", type=FILE, help="Save each cell's least corner Jacobian.")
@click.option("--determinant-map", type=FILE, help="Save each cell's least of the 64 determinants.")
@click.option("--lower-bound-map", type=FILE, help="Save each cell's proved lower bound.")
@click.option("--fold-labels", type=FILE, help="Save the fold clusters as a label image.")
@click.option("--labels", type=FILE, help="A label map on FIELD's grid, for --volume-table.")
@click.option("--volume-table", type=FILE, help="Save each label's volume before and after, as .csv or .tsv.")
@convention_option
@image_options
@spacing_option
@interpolator_option
@plot_option
@block_options
@threads_option
def check(console: Console, **options: Any) -> None:
    """Prove that FIELD's Jacobian determinant J stays within bounds everywhere.

    FIELD is a displacement field, or any tool's linear, B-spline or composite transform. A Zarr store is read in
    blocks, with no statistics unless they are asked for.
    """
    if click.get_current_context().get_parameter_source("statistics") is ParameterSource.DEFAULT:
        options["statistics"] = not is_store(options["field"])
    run_task(console, CheckTask, **options)
