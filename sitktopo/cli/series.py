"""`sitktopo series`."""

from typing import Any

import click

from sitktopo.cli.command import Command
from sitktopo.cli.common import FILE, bound_options, fill_option, interpolator_option, threads_option
from sitktopo.cli.console import Console
from sitktopo.errors import DOUBTED
from sitktopo.filters.series.report import SeriesReport
from sitktopo.registration.metrics import METRICS
from sitktopo.registration.solvers import DEFAULT_METHOD, SOLVERS
from sitktopo.tasks.series import SeriesTask


@click.command(cls=Command)
@click.argument("frames", type=FILE, nargs=-1, required=True)
@click.option("-o", "--output", type=FILE, help="The aligned series, as one image.")
@click.option("--transforms", type=FILE, help="A folder for each frame's certified transform.")
@click.option(
    "--method",
    type=click.Choice(list(SOLVERS)),
    default=DEFAULT_METHOD,
    show_default=True,
    help="As in `register`. Use rigid for a head.",
)
@click.option("--metric", type=click.Choice(list(METRICS)), help="As in `register`.  [default: chosen from the frames]")
@click.option("--reference", type=int, help="The frame that stays as it is, from 0.  [default: none; their mean]")
@click.option("--mask", type=FILE, help="Compare only its nonzero voxels. A series of masks has one for each frame.")
@click.option("--stiffness", type=float, help="From 0, the loosest, to 1.  [default: chosen from the frames]")
@click.option("--slices", is_flag=True, help="The frames are the slices of one 3-D file.")
@click.option(
    "--motion", type=FILE, help="rigid: save the six parameters and the framewise displacement, as .tsv or .csv."
)
@click.option("--plot", type=FILE, help="rigid: save a picture of them, as .png, .pdf or .svg.")
@click.option(
    "--interpolation",
    type=click.Choice(["linear", "cubic", "nearest"]),
    default="linear",
    show_default=True,
    help="Of the aligned frames.",
)
@fill_option
@bound_options(0.01)
@interpolator_option
@click.option("--strict", is_flag=True, help="Exit with 3 if a frame's alignment is in doubt.")
@threads_option
def series(console: Console, strict: bool, **options: Any) -> None:
    """Bring FRAMES into one space by certified maps. They are one 4-D file, or a file for each frame, in order."""
    outcome = SeriesTask(**options).run(console.watch)
    console.print_report(outcome)
    assert isinstance(outcome.report, SeriesReport)
    raise click.exceptions.Exit(DOUBTED if strict and outcome.report.doubts else 0)
