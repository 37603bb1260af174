"""The `sitktopo` command."""

import warnings
from typing import Any

import click

from sitktopo.cli.apply import apply
from sitktopo.cli.batch import batch
from sitktopo.cli.check import check
from sitktopo.cli.common import show_warning
from sitktopo.cli.convert import convert
from sitktopo.cli.correct import correct
from sitktopo.cli.demo import demo
from sitktopo.cli.invert import invert
from sitktopo.cli.register import register
from sitktopo.cli.simulate import simulate
from sitktopo.cli.streams import guarded_streams
from sitktopo.cli.version import version_option
from sitktopo.errors import INTERRUPTED, TopologyError, failure_of
from sitktopo.io.signals import tidy_termination
from sitktopo.io.staging import has_published


class _Commands(click.Group):
    def main(self, *arguments: Any, **settings: Any) -> Any:
        with tidy_termination(), guarded_streams():
            return super().main(*arguments, **settings)

    def invoke(self, ctx: click.Context) -> Any:
        """Show errors and warnings as plain lines on standard error."""
        has_published.set(False)
        try:
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: show_warning(ctx, message)
                return super().invoke(ctx)
        except (TopologyError, MemoryError) as error:
            cause, code = failure_of(error)
            message = f"Error: {cause}"
        except KeyboardInterrupt:
            kept = "The outputs were written." if has_published.get() else "Nothing was written."
            resumes = ctx.invoked_subcommand == "batch" or ctx.meta.get("sitktopo.resumes")
            kept = "A rerun skips what is done." if resumes else kept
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
