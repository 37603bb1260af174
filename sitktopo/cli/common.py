"""Options and output that the commands share."""

import json
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click
import SimpleITK as sitk
from tqdm import tqdm

from sitktopo.errors import DOUBTED, NOT_CERTIFIED
from sitktopo.filters.common.base import Filter
from sitktopo.filters.common.parameters import INTERPOLATORS
from sitktopo.io.registry import CONVENTIONS
from sitktopo.report import RegistrationReport
from sitktopo.tasks.base import Outcome

Command = Callable[..., Any]

FILE = click.Path(path_type=Path, readable=False)
WAIT: dict[str, Any] = {
    "type": click.FloatRange(0),
    "metavar": "SECONDS",
    "help": "How long a scheduler may have no workers.  [default: 60]",
}


class _Bound(click.ParamType):
    name = "number|image"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float | Path:
        try:
            return float(value)
        except ValueError:
            if not Path(value).exists():
                self.fail(f"{value!r} is neither a number, such as 0.1, nor a file.", param, ctx)
            return Path(value)


def bound_options(minimum: float) -> Callable[[Command], Command]:
    settings: dict[str, Any] = {"type": _Bound(), "show_default": True}
    lower = click.option("--min-jacobian", default=minimum, help="J must stay above this.", **settings)
    upper = click.option("--max-jacobian", default=math.inf, help="J must stay below this.", **settings)
    return lambda command: lower(upper(command))


convention_option = click.option(
    "--convention", help=f"What a file's numbers mean, if it doesn't say: {', '.join(CONVENTIONS)}."
)
spacing_option = click.option(
    "--spacing", metavar="A,B,C", help="Between a bare array's nodes, in the order of its axes, such as 2,0.5,0.5."
)
then_option = click.option(
    "--then", type=FILE, multiple=True, help="A further transform that a fixed point goes through. Repeat it for more."
)
interpolator_option = click.option(
    "--interpolator",
    type=click.Choice(INTERPOLATORS),
    default="linear",
    help="Use cubic for a field that 3D Slicer will apply.",
)
plot_option = click.option("--plot", type=FILE, help="Save a picture, as .png, .pdf or .svg.")


def image_options(command: Command) -> Command:
    reference = click.option("--reference", type=FILE, help="The fixed image, where a file needs its grid.")
    moving = click.option("--moving", type=FILE, help="The moving image, which FSL's files need.")
    return reference(moving(command))


def remember(context: click.Context, option: click.Parameter, value: Any) -> None:
    """For an option that is no argument of the task."""
    context.meta[f"sitktopo.{option.name}"] = value


def _limit_threads(context: click.Context, option: click.Parameter, threads: int | None) -> None:
    """ITK's filters and ours both start from SimpleITK's default."""
    if threads:
        before = sitk.ProcessObject.GetGlobalDefaultNumberOfThreads()
        sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(threads)
        context.call_on_close(lambda: sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(before))


strict_option = click.option(
    "--strict", is_flag=True, expose_value=False, callback=remember, help="Exit with 3 if the alignment is in doubt."
)


def display_options(command: Command) -> Command:
    flag: dict[str, Any] = {"is_flag": True, "expose_value": False, "callback": remember}
    as_json = click.option("--json", help="Print the report as JSON.", **flag)
    return as_json(click.option("-q", "--quiet", help="Show no progress bar.", **flag)(command))


def run_options(command: Command) -> Command:
    settings: dict[str, Any] = {"type": click.IntRange(1), "expose_value": False, "callback": _limit_threads}
    return click.option("--threads", "--workers", help="How many threads.  [default: all cores]", **settings)(
        display_options(command)
    )


def is_quiet() -> bool:
    return bool(click.get_current_context().meta["sitktopo.quiet"])


@contextmanager
def running(process: Filter[Any], title: str) -> Iterator[None]:
    """Show a filter's progress on a terminal."""
    # A caller, such as a Slicer module, may give the command a function that shows progress its own way.
    if show := click.get_current_context().obj:
        process.AddCommand(sitk.sitkProgressEvent, lambda: show(process.GetProgress()))
    layout = "{desc} {percentage:3.0f}% |{bar}| {elapsed}"
    with tqdm(total=1.0, desc=title, bar_format=layout, leave=False, disable=is_quiet() or None) as bar:
        process.AddCommand(sitk.sitkProgressEvent, lambda: bar.update(process.GetProgress() - bar.n))
        yield


def show_warning(context: click.Context, message: Warning | str) -> None:
    click.echo(f"Warning: {message}", err=True)
    if isinstance(message, UserWarning):
        context.meta.setdefault("sitktopo.warnings", []).append(str(message))


def print_report(report: Any) -> None:
    """Its JSON also holds what was said of the files, since a script may not look at standard error."""
    meta = click.get_current_context().meta
    if not meta["sitktopo.json"]:
        click.echo(str(report))
        return
    content = report.to_dict()
    if "warnings" in content:
        content["warnings"] = list(dict.fromkeys([*content["warnings"], *meta.get("sitktopo.warnings", ())]))
    click.echo(json.dumps(content, indent=2, allow_nan=False))


def finish(outcome: Outcome) -> None:
    print_report(outcome)
    context = click.get_current_context()
    if not outcome.report.certified:
        context.exit(NOT_CERTIFIED)
    doubted = isinstance(outcome.report, RegistrationReport) and outcome.report.doubts
    context.exit(DOUBTED if doubted and context.meta.get("sitktopo.strict") else 0)
