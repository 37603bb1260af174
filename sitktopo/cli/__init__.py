"""The `sitktopo` command."""

import warnings
from typing import Any

import click

from sitktopo import kernels
from sitktopo.cli.apply import apply
from sitktopo.cli.check import check
from sitktopo.cli.convert import convert
from sitktopo.cli.correct import correct
from sitktopo.cli.demo import demo
from sitktopo.cli.invert import invert
from sitktopo.cli.register import register
from sitktopo.cli.simulate import simulate
from sitktopo.errors import InputError, TopologyError
from sitktopo.version import __version__

NOT_CERTIFIED, BAD_INPUT, INTERRUPTED = 1, 2, 130


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        """Show errors and warnings as plain lines on standard error."""
        try:
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: click.echo(f"Warning: {message}", err=True)
                return super().invoke(ctx)
        except TopologyError as error:
            message, code = f"Error: {error}", BAD_INPUT if isinstance(error, InputError) else NOT_CERTIFIED
        except MemoryError:
            message, code = "Error: Out of memory. Crop the input, or use a larger machine.", BAD_INPUT
        except KeyboardInterrupt:
            message, code = "Interrupted. Nothing was written.", INTERRUPTED
        click.echo(message, err=True)
        raise click.exceptions.Exit(code)


@click.group(
    cls=_Commands,
    commands=[check, correct, register, apply, invert, convert, simulate, demo],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, message=f"sitktopo %(version)s, vector path {kernels.VECTOR_PATH}")
def main() -> None:
    """Prove that a deformation doesn't fold, repair one that does, and register without folds.

    Exit status: 0 done and certified, 1 not certified, 2 bad input.
    """
