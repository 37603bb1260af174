"""`sitktopo invert`."""

from pathlib import Path

import click
import SimpleITK as sitk

from sitktopo.adapters.field_files import Meaning, read_stored
from sitktopo.adapters.suffixes import FIELD_SUFFIXES
from sitktopo.adapters.writing import Outputs
from sitktopo.cli.common import FILE, convention_option, print_report, run_options, running
from sitktopo.filters.mapping import FieldInversionFilter
from sitktopo.tasks.base import loaded, write_certified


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
) -> None:
    """Write the certified inverse of FIELD, or of a B-spline or composite, in the named convention or ITK's."""
    with Outputs([field, reference, fixed]) as outputs:
        outputs.reserve(output, FIELD_SUFFIXES)
        moving = loaded(reference)
        content = read_stored(field, Meaning.of(convention, fixed, moving)).content
        inversion = FieldInversionFilter().SetReferenceImage(moving)
        with running(inversion, "inverting"):
            image = inversion.Execute(content)
        image = image if isinstance(image, sitk.Image) else image.GetDisplacementField()
        meaning = Meaning.of(convention, None, content if isinstance(content, sitk.Image) else fixed)
        write_certified(outputs, output, image, inversion, meaning)
    print_report(inversion.GetReport())
