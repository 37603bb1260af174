"""`sitktopo invert`."""

from pathlib import Path

import click
import SimpleITK as sitk

from sitktopo.adapters.field_files import Meaning, read_stored
from sitktopo.adapters.writing import FIELD_SUFFIXES, Outputs
from sitktopo.cli.common import FILE, convention_option, loaded, print_report, run_options, running, write_certified
from sitktopo.filters.mapping import FieldInversionFilter


@click.command()
@click.argument("field", type=FILE)
@click.option("-o", "--output", type=FILE, required=True, help="Where the inverse goes.")
@click.option("--reference", type=FILE, help="The inverse's grid: the moving image.  [default: FIELD's]")
@convention_option
@click.option("--fixed", type=FILE, help="The fixed image, to place a bare array.")
@run_options
def invert(
    field: Path,
    output: Path,
    reference: Path | None,
    convention: str | None,
    fixed: Path | None,
    as_json: bool,
    threads: int | None,
    quiet: bool,
) -> None:
    """Write the certified inverse of FIELD, or of a B-spline or composite, in the named convention or ITK's."""
    with Outputs([field, reference, fixed]) as outputs:
        outputs.reserve(output, FIELD_SUFFIXES)
        moving = loaded(reference)
        content = read_stored(field, Meaning.of(convention, fixed, moving)).content
        inversion = FieldInversionFilter().SetReferenceImage(moving)
        with running(inversion, "inverting", threads, quiet):
            image = inversion.Execute(content)
        image = image if isinstance(image, sitk.Image) else image.GetDisplacementField()
        meaning = Meaning.of(convention, None, content if isinstance(content, sitk.Image) else fixed)
        write_certified(outputs, output, image, inversion, meaning=meaning)
    print_report(inversion.GetReport(), as_json)
