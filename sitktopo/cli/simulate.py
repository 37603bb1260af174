"""`sitktopo simulate`."""

from pathlib import Path
from typing import Any

import click

from sitktopo.cli.command import Command
from sitktopo.cli.common import FILE, fill_option, threads_option
from sitktopo.cli.console import Console
from sitktopo.core.claim import Claim
from sitktopo.errors import InputError
from sitktopo.filters.simulation.volume_change import VolumeChangeSimulationFilter
from sitktopo.filters.writing import write_certified
from sitktopo.io.deformations import file_options
from sitktopo.io.image_writing import check_writable
from sitktopo.io.registry import FIELD_SUFFIXES, convention_named
from sitktopo.io.suffixes import IMAGE_SUFFIXES, TABLE_SUFFIXES
from sitktopo.io.tables.spreadsheets import write_table
from sitktopo.io.writing import Outputs, interpolator_to_write
from sitktopo.tasks.apply import refuse_idle_fill, resampled
from sitktopo.tasks.base import loaded
from sitktopo.toolkits.simple_itk import SimpleItk


def _parse_factors(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> dict[int, float]:
    try:
        factors = {int(label): float(factor) for label, factor in (text.split("=") for text in texts)}
    except ValueError:
        raise click.BadParameter("Write each as LABEL=FACTOR, such as 17=0.5.") from None
    if len(factors) < len(texts):
        raise click.BadParameter("A label has two factors.")
    return factors


@click.command(cls=Command)
@click.argument("labels", type=FILE, required=False)
@click.option("-o", "--output", type=FILE, required=True, help="The field, from each point to where it goes.")
@click.option(
    "--factor", multiple=True, metavar="LABEL=FACTOR", callback=_parse_factors, help="17=0.5 halves label 17."
)
@click.option("--target-jacobian", type=FILE, help="An image of factors, in place of --factor.")
@click.option("--free", multiple=True, type=int, help="A label that takes up the change, such as fluid.")
@click.option("--fixed", multiple=True, type=int, help="A label that doesn't move, such as the skull.")
@click.option("--image", type=FILE, help="The scan to warp, for --warped.")
@click.option("--warped", type=FILE, help="Save --image as it looks after the change.")
@fill_option
@click.option("--warped-labels", type=FILE, help="Save LABELS as they are after the change.")
@click.option("--inverse", type=FILE, help="Save the field that `apply` needs to warp other images.")
@click.option("--volume-table", type=FILE, help="Save each label's volume before and after, as .csv or .tsv.")
@click.option("--convention", help="Of the fields written, as in `convert`.  [default: itk]")
@threads_option
def simulate(console: Console, labels: Path | None, output: Path, **given: Any) -> None:
    """Write a certified field that shrinks or grows some of LABELS. Repeat an option for more labels."""
    if bool(given["image"]) != bool(given["warped"]):
        raise InputError("--image and --warped go together: the scan, and where its warped copy goes.")
    refuse_idle_fill(given["fill"], given["warped"])
    if given["warped_labels"] and not labels:
        raise InputError("--warped-labels needs LABELS.")
    with Outputs([labels, given["target_jacobian"], given["image"]]) as outputs:
        outputs.reserve(output, FIELD_SUFFIXES)
        outputs.reserve(given["inverse"], FIELD_SUFFIXES)
        outputs.reserve(given["warped"], IMAGE_SUFFIXES)
        outputs.reserve(given["warped_labels"], IMAGE_SUFFIXES)
        outputs.reserve(given["volume_table"], TABLE_SUFFIXES)
        simulation, image = VolumeChangeSimulationFilter(), loaded(given["image"])
        if image is not None:
            check_writable(given["warped"], image, SimpleItk().grid(image), given["fill"])
        simulation.SetVolumeFactors(given["factor"]).SetTargetJacobian(loaded(given["target_jacobian"]))
        simulation.SetFreeLabels(given["free"]).SetFixedLabels(given["fixed"])
        simulation.SetInterpolator(
            interpolator_to_write(output, convention_named("The convention", given["convention"]), None)
        )
        with console.watch(simulation, "simulating"):
            field = simulation.Execute(loaded(labels, labels=True))
        options = file_options(given["convention"], field, field)
        write_certified(outputs, output, field, Claim.of(simulation), options)
        if given["inverse"]:
            write_certified(outputs, given["inverse"], simulation.GetInverseField(), Claim.of(simulation), options)
        if given["warped"]:
            outputs.write_image(given["warped"], resampled(image, simulation.GetInverseField(), given["fill"]))
        if given["warped_labels"]:
            outputs.write_image(given["warped_labels"], simulation.GetWarpedLabels())
        if given["volume_table"]:
            rows = simulation.GetReport().to_dict()["volumes"]
            outputs.write(given["volume_table"], lambda path: write_table(path, rows))
    console.print_report(simulation.GetReport())
