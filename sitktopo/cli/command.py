"""What every command does alike, from reading its options to showing its errors."""

import warnings
from collections import Counter
from typing import Any

import click

from sitktopo.cli.console import Console
from sitktopo.errors import INTERRUPTED, TopologyError, failure_of
from sitktopo.io.staging import has_published


class Command(click.Command):
    """It adds `--json` and `--quiet`, which its function gets as a `Console`, before the other options."""

    def __init__(self, *arguments: Any, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.params += [
            click.Option(["--json"], is_flag=True, help="Print the report as JSON."),
            click.Option(["-q", "--quiet"], is_flag=True, help="Show no progress bar."),
        ]

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """click would keep an option's last value, and drop the others in silence."""
        counts = Counter(self.make_parser(ctx).parse_args(list(args))[2])
        rest = super().parse_args(ctx, args)
        for option, count in counts.items():
            if count > 1 and _keeps_only_the_last(option) and not ctx.resilient_parsing:
                names = " / ".join([*option.opts, *option.secondary_opts])
                ctx.fail(f"{names} was given {count} times, and only one can be used. Give it once.")
        return rest

    def invoke(self, ctx: click.Context) -> Any:
        """Show errors and warnings as plain lines on standard error."""
        assert self.callback
        options = dict(ctx.params)
        console = Console(as_json=options.pop("json"), quiet=options.pop("quiet"))
        has_published.set(False)
        try:
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: console.warn(message)
                return ctx.invoke(self.callback, console, **options)
        except (TopologyError, MemoryError) as error:
            cause, code = failure_of(error)
            message = f"Error: {cause}"
        except KeyboardInterrupt:
            kept = "The outputs were written." if has_published.get() else "Nothing was written."
            message, code = f"Interrupted. {'A rerun skips what is done.' if console.resumes else kept}", INTERRUPTED
        click.echo(message, err=True)
        raise click.exceptions.Exit(code)


def _keeps_only_the_last(option: click.Parameter) -> bool:
    """A flag with no opposite means the same each time."""
    return isinstance(option, click.Option) and not (option.multiple or (option.is_flag and not option.secondary_opts))
