"""`sitktopo register`."""

from typing import Any

import click

from sitktopo.cli.command import Command
from sitktopo.cli.common import FILE, bound_options, fill_option, interpolator_option, plot_option, threads_option
from sitktopo.cli.console import Console
from sitktopo.registration.energies.distortion import MEASURES
from sitktopo.registration.metrics import METRICS
from sitktopo.registration.solvers import SOLVERS
from sitktopo.tasks.register import RegisterTask

_METRIC_USES = "; ".join(f"{name} suits {metric.suits}" for name, metric in METRICS.items())
_DEFAULT_METRICS = ", ".join(f"{solver.default_metric} for {name}" for name, solver in SOLVERS.items())


@click.command(cls=Command)
@click.argument("fixed", type=FILE)
@click.argument("moving", type=FILE)
@click.option("-o", "--output", type=FILE, required=True, help="The field (.nii.gz, .nrrd) or transform (.h5).")
@click.option("--method", type=click.Choice(list(SOLVERS)), default="fluid", show_default=True, help="How to deform.")
@click.option(
    "--metric",
    type=click.Choice(list(METRICS)),
    help=f"{_METRIC_USES}.  [default: mind if the contrasts seem to differ, else {_DEFAULT_METRICS}]",
)
@click.option("--affine/--no-affine", default=True, help="Align affinely first.  [default: yes]")
@click.option(
    "--initial-transform",
    type=FILE,
    multiple=True,
    help="Start from this transform or field. Repeat it for a chain, in the order in which a fixed point goes through.",
)
@click.option("--fixed-mask", type=FILE, help="Compare only its nonzero voxels.")
@click.option("--moving-mask", type=FILE, help="The same, on the moving grid.")
@click.option("--grid-spacing", type=float, help="bspline: the control grid's, in mm.  [default: 4 to 5 voxels]")
@click.option("--spline-order", type=click.IntRange(1, 3), help="bspline: 1, 2 or 3.  [default: 3]")
@click.option("--bending-weight", type=float, help="bspline: how much bending costs.")
@click.option("--symmetric", is_flag=True, default=None, help="bspline: weigh --metric ssd by 1 + J.")
@click.option("--measure", type=click.Choice(MEASURES), help="beltrami: which distortion.  [default: beltrami]")
@click.option("--first-order-weight", type=float, help="beltrami: how much stretching costs.")
@click.option("--second-order-weight", type=float, help="beltrami: how much bending costs.")
@click.option("--distortion-weight", type=float, help="beltrami: how much distortion costs.")
@click.option("--fixed-landmarks", type=FILE, help="beltrami: points in FIXED, from elastix, Slicer or a table.")
@click.option("--moving-landmarks", type=FILE, help="beltrami: their partners in MOVING.")
@click.option("--landmarks-only", is_flag=True, default=None, help="beltrami: ignore the intensities.")
@bound_options(0.01)
@click.option("--warped", type=FILE, help="Also save the moving image on the fixed grid.")
@fill_option
@click.option("--inverse", type=FILE, help="Also save the inverse, on the moving grid.")
@click.option("--convention", help="Of the fields written and any initial one, as in `convert`.  [default: itk]")
@interpolator_option
@plot_option
@click.option("--strict", is_flag=True, help="Exit with 3 if the alignment is in doubt.")
@threads_option
def register(console: Console, strict: bool, **options: Any) -> None:
    """Register MOVING to FIXED, and write the certified map from fixed to moving points."""
    console.finish(RegisterTask(**options).run(console.watch), strict)
