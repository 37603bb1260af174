"""`sitktopo template`."""

import math
from pathlib import Path
from typing import Any

import click
from tqdm import tqdm

from sitktopo.cli.command import Command
from sitktopo.cli.common import FILE, WAIT
from sitktopo.cli.console import Console
from sitktopo.errors import DOUBTED
from sitktopo.filters.common.parameters import INTERPOLATORS
from sitktopo.registration.metrics import METRICS
from sitktopo.registration.solvers import DEFAULT_METHOD, SOLVERS
from sitktopo.template.build import FORMATS, ROUNDS, BuildTemplate

COUNT = click.IntRange(1)


def _numbers(context: click.Context, option: click.Parameter, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(each) for each in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a list of numbers, such as 1,1,2.") from None


@click.command(cls=Command)
@click.argument("scans", type=FILE, nargs=-1, required=True)
@click.option("-o", "--output", type=FILE, required=True, help="A folder for the template, the maps and the report.")
@click.option("--rounds", type=COUNT, default=ROUNDS, help=f"How often each scan is registered.  [default: {ROUNDS}]")
@click.option("--longitudinal", is_flag=True, help="The scans are visits of one subject.")
@click.option("--method", type=click.Choice(list(SOLVERS)), help=f"As in `register`.  [default: {DEFAULT_METHOD}]")
@click.option("--metric", type=click.Choice(list(METRICS)), help="As in `register`.  [default: chosen from the scans]")
@click.option("--stiffness", type=float, help="From 0, the loosest, to 1.  [default: the method's own choice]")
@click.option("--plan", type=FILE, help="An earlier template.json, or the --json of `register`.")
@click.option("--channel-weights", metavar="A,B", callback=_numbers, help="One for each channel.  [default: alike]")
@click.option("--spacing", metavar="X,Y,Z", callback=_numbers, help="The template's.  [default: the scans' median]")
@click.option("--min-jacobian", type=float, default=0.01, help="J must stay above this.  [default: 0.01]")
@click.option("--max-jacobian", type=float, default=math.inf, help="J must stay below this.  [default: inf]")
@click.option(
    "--interpolator",
    type=click.Choice(INTERPOLATORS),
    default="linear",
    help="Of the maps. Use cubic if 3D Slicer will apply them.  [default: linear]",
)
@click.option("--format", metavar="EXTENSION", help=f"One of {', '.join(FORMATS)}.  [default: {FORMATS[0]}]")
@click.option("--scheduler", "client", metavar="ADDRESS", help="Run on this Dask scheduler.  [default: this machine]")
@click.option("--wait", **WAIT)
@click.option("--workers", type=COUNT, help="How many scans at once.  [default: one a core]")
@click.option("--threads", type=COUNT, help="For each scan.  [default: the cores left over]")
@click.option("--redo", is_flag=True, help="Start anew, and replace any other template in the folder.")
@click.option("--strict", is_flag=True, help="Exit with 3 if any alignment is in doubt.")
def template(
    console: Console,
    scans: tuple[Path, ...],
    channel_weights: list[float] | None,
    min_jacobian: float,
    max_jacobian: float,
    strict: bool,
    **options: Any,
) -> None:
    """Build the mean of SCANS in shape and size, with a certified map from it to each. A rerun resumes.

    SCANS are images, or a manifest with the column `scan`, and perhaps `id` and the channels `scan_2`, `scan_3`.
    """
    console.resumes = True
    bar = tqdm(desc="reading", unit=" scans", leave=False, disable=console.quiet or None)

    def show(step: str, done: int, total: int) -> None:
        bar.total, bar.n = total, done
        bar.set_description(step)
        if console.is_log:
            click.echo(f"{step}: {done}/{total}", err=True)

    bounds: dict[str, Any] = {"minimumJacobian": min_jacobian, "maximumJacobian": max_jacobian}
    with bar:
        report = BuildTemplate(scans, channelWeights=channel_weights or (), progress=show, **bounds, **options).report
    console.print_report(report)
    click.get_current_context().exit(DOUBTED if strict and report.doubts else 0)
