"""`sitktopo invert`."""

from typing import Any

import click

from sitktopo.cli.command import Command
from sitktopo.cli.common import (
    FILE,
    convention_option,
    interpolator_option,
    spacing_option,
    then_option,
    threads_option,
)
from sitktopo.cli.console import Console
from sitktopo.tasks.invert import InvertTask


@click.command(cls=Command)
@click.argument("field", type=FILE)
@click.option("-o", "--output", type=FILE, required=True, help="Where the inverse goes.")
@click.option("--reference", type=FILE, help="The inverse's grid: the moving image.  [default: FIELD's]")
@then_option
@convention_option
@spacing_option
@click.option("--fixed", type=FILE, help="The fixed image, where a file needs its grid.")
@interpolator_option
@threads_option
def invert(console: Console, **options: Any) -> None:
    """Write the certified inverse of FIELD, or of any other transform, in FIELD's own convention."""
    console.finish(InvertTask(**options).run(console.watch))
