"""`sitktopo correct`."""

from pathlib import Path

import click

from sitktopo.adapters.reading import ReadField
from sitktopo.adapters.writing import FIELD_SUFFIXES, Outputs
from sitktopo.cli.common import (
    FILE,
    bound_options,
    files_among,
    loaded,
    print_report,
    run_options,
    running,
    write_certified,
)
from sitktopo.filters.correction import DisplacementFieldTopologyCorrectionFilter


@click.command()
@click.argument("field", type=FILE)
@click.option("-o", "--output", type=FILE, required=True, help="Where the corrected field goes.")
@bound_options(0.01)
@click.option("--pinned-mask", type=FILE, help="Its nonzero voxels keep their vectors.")
@click.option("--pin-border", is_flag=True, help="The nodes on the grid's faces keep their vectors.")
@run_options
def correct(
    field: Path,
    output: Path,
    min_jacobian: float | Path,
    max_jacobian: float | Path,
    pinned_mask: Path | None,
    pin_border: bool,
    as_json: bool,
    threads: int | None,
    quiet: bool,
) -> None:
    """Write the certified field nearest to FIELD."""
    with Outputs(files_among(field, min_jacobian, max_jacobian, pinned_mask)) as outputs:
        outputs.reserve(output, FIELD_SUFFIXES)
        image = ReadField(field)
        correction = DisplacementFieldTopologyCorrectionFilter()
        correction.SetMinimumJacobian(loaded(min_jacobian)).SetMaximumJacobian(loaded(max_jacobian))
        correction.SetPinnedMask(loaded(pinned_mask)).SetPinBorder(pin_border)
        with running(correction, "correcting", threads, quiet):
            image = correction.Execute(image)
        write_certified(
            outputs,
            output,
            image,
            correction,
            correction.GetMinimumJacobian(),
            correction.GetMaximumJacobian(),
        )
    print_report(correction.GetReport(), as_json)
