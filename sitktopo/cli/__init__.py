"""The `sitktopo` command."""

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
from sitktopo.cli.series import series
from sitktopo.cli.simulate import simulate
from sitktopo.cli.streams import guarded_streams
from sitktopo.cli.template import template
from sitktopo.cli.version import version_option
from sitktopo.io.signals import tidy_termination


class _Commands(click.Group):
    def main(self, *arguments: Any, **settings: Any) -> Any:
        with tidy_termination(), guarded_streams():
            return super().main(*arguments, **settings)


@click.group(
    cls=_Commands,
    commands=[check, correct, register, series, template, apply, invert, convert, simulate, batch, demo],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@version_option
def main() -> None:
    """Prove that a deformation doesn't fold, repair one that does, and register without folds.

    Exit status: 0 done and certified, 1 not certified, 2 bad input.
    """
