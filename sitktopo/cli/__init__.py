"""The `sitktopo` command."""

import warnings
from typing import Any

import click

from sitktopo.cli.apply import apply
from sitktopo.cli.batch import batch
from sitktopo.cli.check import check
from sitktopo.cli.convert import convert
from sitktopo.cli.correct import correct
from sitktopo.cli.demo import demo
from sitktopo.cli.invert import invert
from sitktopo.cli.register import register
from sitktopo.cli.simulate import simulate
from sitktopo.cli.version import version_option
from sitktopo.errors import INTERRUPTED, TopologyError, failure_of


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        """Show errors and warnings as plain lines on standard error."""
        try:
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: click.echo(f"Warning: {message}", err=True)
                return super().invoke(ctx)
        except (TopologyError, MemoryError) as error:
            cause, code = failure_of(error)
            message = f"Error: {cause}"
        except KeyboardInterrupt:
            kept = "A rerun skips what is done." if ctx.invoked_subcommand == "batch" else "Nothing was written."
            message, code = f"Interrupted. {kept}", INTERRUPTED
        click.echo(message, err=True)
        raise click.exceptions.Exit(code)


@click.group(
    cls=_Commands,
    commands=[check, correct, register, apply, invert, convert, simulate, batch, demo],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@version_option
def main() -> None:
    """Prove that a deformation doesn't fold, repair one that does, and register without folds.

    Exit status: 0 done and certified, 1 not certified, 2 bad input.
    """
