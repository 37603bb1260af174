"""`sitktopo convert`."""

from typing import Any

import click

from sitktopo.cli.command import Command
from sitktopo.cli.common import (
    FILE,
    convention_option,
    image_options,
    interpolator_option,
    spacing_option,
    then_option,
    threads_option,
)
from sitktopo.cli.console import Console
from sitktopo.io.registry import CONVENTIONS
from sitktopo.tasks.convert import ConvertTask


@click.command(cls=Command)
@click.argument("field", type=FILE)
@click.option("-o", "--output", type=FILE, required=True, help="Where the converted field goes.")
@click.option("--to", help=f"One of {', '.join(CONVENTIONS)}.  [default: itk, or the extension's own]")
@then_option
@convention_option
@image_options
@spacing_option
@interpolator_option
@threads_option
def convert(console: Console, **options: Any) -> None:
    """Write FIELD in another tool's convention or format. A transform is sampled on --reference if need be.

    The result is checked too: if it folds, it is still written, and the exit status is 1.
    """
    console.finish(ConvertTask(**options).run(console.watch))
