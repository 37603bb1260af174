"""`sitktopo convert`."""

from typing import Any

import click

from sitktopo.cli.common import (
    FILE,
    convention_option,
    finish,
    image_options,
    run_options,
    running,
    spacing_option,
    then_option,
)
from sitktopo.io.registry import CONVENTIONS
from sitktopo.tasks.convert import ConvertTask


@click.command()
@click.argument("field", type=FILE)
@click.option("-o", "--output", type=FILE, required=True, help="Where the converted field goes.")
@click.option("--to", help=f"One of {', '.join(CONVENTIONS)}.  [default: itk, or the extension's own]")
@then_option
@convention_option
@image_options
@spacing_option
@run_options
def convert(**options: Any) -> None:
    """Write FIELD in another tool's convention or format. A transform is sampled on --reference if need be.

    The result is checked too: if it folds, it is still written, and the exit status is 1.
    """
    finish(ConvertTask(**options).run(running))
