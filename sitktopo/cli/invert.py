"""`sitktopo invert`."""

from pathlib import Path

import click

from sitktopo.adapters.reading import ReadField
from sitktopo.adapters.writing import FIELD_SUFFIXES, Outputs
from sitktopo.cli.common import FILE, loaded, print_report, run_options, running, write_certified
from sitktopo.filters.mapping import FieldInversionFilter


@click.command()
@click.argument("field", type=FILE)
@click.option("-o", "--output", type=FILE, required=True, help="Where the inverse goes.")
@click.option("--reference", type=FILE, help="The inverse's grid: the moving image.  [default: FIELD's]")
@run_options
def invert(field: Path, output: Path, reference: Path | None, as_json: bool, threads: int | None, quiet: bool) -> None:
    """Write the certified inverse of FIELD."""
    with Outputs([field, reference]) as outputs:
        outputs.reserve(output, FIELD_SUFFIXES)
        image = ReadField(field)
        inversion = FieldInversionFilter().SetReferenceImage(loaded(reference))
        with running(inversion, "inverting", threads, quiet):
            image = inversion.Execute(image)
        write_certified(outputs, output, image, inversion)
    print_report(inversion.GetReport(), as_json)
