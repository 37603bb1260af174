"""`sitktopo invert`."""

from dataclasses import replace
from pathlib import Path

import click
import SimpleITK as sitk

from sitktopo.cli.common import (
    FILE,
    convention_option,
    interpolator_option,
    print_report,
    run_options,
    running,
    spacing_option,
    then_option,
)
from sitktopo.filters.inversion import FieldInversionFilter
from sitktopo.filters.writing import fitted
from sitktopo.io.deformations import file_options, read_chain
from sitktopo.io.registry import ALL_SUFFIXES, own_convention
from sitktopo.tasks.base import loaded, outputs_beside, write_certified
from sitktopo.toolkits.simple_itk import SimpleItk


@click.command()
@click.argument("field", type=FILE)
@click.option("-o", "--output", type=FILE, required=True, help="Where the inverse goes.")
@click.option("--reference", type=FILE, help="The inverse's grid: the moving image.  [default: FIELD's]")
@then_option
@convention_option
@spacing_option
@click.option("--fixed", type=FILE, help="The fixed image, where a file needs its grid.")
@interpolator_option
@run_options
def invert(
    field: Path,
    output: Path,
    then: tuple[Path, ...],
    reference: Path | None,
    convention: str | None,
    spacing: str | None,
    fixed: Path | None,
    interpolator: str,
) -> None:
    """Write the certified inverse of FIELD, or of any other transform, in FIELD's own convention."""
    with outputs_beside([field, *then, reference, fixed]) as outputs:
        outputs.reserve(output, ALL_SUFFIXES)
        options = file_options(convention, fixed, reference, field, spacing)
        stored = read_chain([field, *then], options)
        content, options = stored.content, stored.completed(options)
        if isinstance(content, sitk.Image):
            options = replace(options, reference=SimpleItk().grid(content))
        inversion = FieldInversionFilter().SetReferenceImage(loaded(reference, stored.convention))
        with running(inversion.SetInterpolator(interpolator), "inverting"):
            inverse = inversion.Execute(content)
        if isinstance(inverse, sitk.DisplacementFieldTransform):
            inverse = inverse.GetDisplacementField()
        options = replace(options.swapped(), convention=own_convention(stored, output))
        if options.convention and stored.array and stored.array.convention.in_voxels:
            options = replace(options, layout=stored.array.layout.resized(SimpleItk().grid(inverse).size))
        write_certified(outputs, output, fitted(inverse, output, options, None), inversion, options)
    print_report(inversion.GetReport())
