"""`sitktopo register`."""

from typing import Any

import click

from sitktopo.cli.command import Command
from sitktopo.cli.common import FILE, bound_options, fill_option, interpolator_option, plot_option, threads_option
from sitktopo.cli.console import Console
from sitktopo.registration.energies.distortion import MEASURES
from sitktopo.registration.metrics import METRICS
from sitktopo.registration.solvers import DEFAULT_METHOD, SOLVERS
from sitktopo.registration.tuning import LANDMARK_WEIGHT
from sitktopo.tasks.register import RegisterTask

_METHOD_USES = "; ".join(f"{name} for {solver.suits}" for name, solver in SOLVERS.items())
_METRIC_USES = "; ".join(f"{name} suits {metric.suits}" for name, metric in METRICS.items())


@click.command(cls=Command)
@click.argument("fixed", type=FILE)
@click.argument("moving", type=FILE)
@click.option("-o", "--output", type=FILE, required=True, help="The field (.nii.gz, .nrrd) or transform (.h5, .tfm).")
@click.option("--method", type=click.Choice(list(SOLVERS)), help=f"{_METHOD_USES}.  [default: {DEFAULT_METHOD}]")
@click.option(
    "--metric",
    type=click.Choice(list(METRICS)),
    help=f"{_METRIC_USES}.  [default: chosen from the scans]",
)
@click.option("--affine/--no-affine", default=None, help="Align affinely first.  [default: yes]")
@click.option(
    "--longitudinal",
    is_flag=True,
    help="The scans are two visits of one subject. Treat both alike, and save log J and, given labels, their change.",
)
@click.option("--stiffness", type=float, help="From 0, the loosest, to 1.  [default: the method's own choice]")
@click.option("--plan", type=FILE, help="An earlier run's --json, or a batch's record. Options not given follow it.")
@click.option(
    "--initial-transform",
    type=FILE,
    multiple=True,
    help="Start from this transform or field. Repeat it for a chain, in the order in which a fixed point goes through.",
)
@click.option("--fixed-mask", type=FILE, help="Compare only its nonzero voxels.")
@click.option("--moving-mask", type=FILE, help="The same, on the moving grid.")
@click.option(
    "--fixed-labels",
    type=FILE,
    help="A label map of FIXED, for --change-table. Unless --longitudinal, labels that both scans have guide the map.",
)
@click.option("--moving-labels", type=FILE, help="The same labels, on the moving grid.")
@click.option("--fixed-landmarks", type=FILE, help="Points in FIXED, from elastix, Slicer or a table.")
@click.option("--moving-landmarks", type=FILE, help="Their partners in MOVING.")
@click.option("--landmark-weight", type=float, help=f"How hard they pull.  [default: {LANDMARK_WEIGHT:g}]")
@click.option("--rigid-mask", type=FILE, help="On the fixed grid. Each part that it marks only turns and shifts.")
@click.option("--correct-between-levels", is_flag=True, default=None, help="fluid, spring: unfold after each level.")
@click.option("--grid-spacing", type=float, help="bspline: the control grid's, in mm.  [default: 4 to 5 voxels]")
@click.option("--spline-order", type=click.IntRange(1, 3), help="bspline: 1, 2 or 3.  [default: 3]")
@click.option("--bending-weight", type=float, help="bspline: how much bending costs.")
@click.option("--symmetric", is_flag=True, default=None, help="bspline: weigh --metric ssd by 1 + J.")
@click.option("--measure", type=click.Choice(MEASURES), help="beltrami: which distortion.  [default: beltrami]")
@click.option("--first-order-weight", type=float, help="beltrami: how much stretching costs.")
@click.option("--second-order-weight", type=float, help="beltrami: how much bending costs.")
@click.option("--distortion-weight", type=float, help="beltrami: how much distortion costs.")
@click.option("--landmarks-only", is_flag=True, default=None, help="beltrami: ignore the intensities.")
@bound_options(0.01, follow_plan=True)
@click.option("--warped", type=FILE, help="Also save the moving image on the fixed grid.")
@fill_option
@click.option("--inverse", type=FILE, help="Also save the inverse, on the moving grid.")
@click.option("--linear", type=FILE, help="Also save the map's linear part, such as linear.tfm.")
@click.option("--log-jacobian", type=FILE, help="Also save the natural log of J, on the fixed grid.")
@click.option("--change-table", type=FILE, help="Also save each fixed label's change in percent, as .csv or .tsv.")
@click.option("--convention", help="Of the transforms written and any initial one, as in `convert`.  [default: itk]")
@interpolator_option
@plot_option
@click.option("--strict", is_flag=True, help="Exit with 3 if the alignment is in doubt.")
@threads_option
def register(console: Console, strict: bool, **options: Any) -> None:
    """Register MOVING to FIXED, and write the certified map from fixed to moving points."""
    task = RegisterTask(**options).with_usual_measurements()
    outcome = task.run(console.watch)
    for name, title in (("log_jacobian", "The map of log J"), ("change_table", "The table of change")):
        if name in task.outputs and not options[name] and not console.quiet:
            click.echo(f"{title} is in {task.outputs[name]}.", err=True)
    console.finish(outcome, strict)
