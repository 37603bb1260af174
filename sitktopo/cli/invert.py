"""`sitktopo invert`."""

from typing import Any

import click

from sitktopo.cli.common import (
    FILE,
    convention_option,
    finish,
    interpolator_option,
    run_options,
    running,
    spacing_option,
    then_option,
)
from sitktopo.tasks.invert import InvertTask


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
def invert(**options: Any) -> None:
    """Write the certified inverse of FIELD, or of any other transform, in FIELD's own convention."""
    finish(InvertTask(**options).run(running))
