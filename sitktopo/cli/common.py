"""Options that the commands share."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import SimpleITK as sitk

from sitktopo.filters.common.parameters import INTERPOLATORS
from sitktopo.io.registry import CONVENTIONS

Callback = Callable[..., Any]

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


def bound_options(minimum: float, follow_plan: bool = False) -> Callable[[Callback], Callback]:
    """Those that follow a plan are None unless they are given."""

    def option(name: str, side: str, default: float) -> Callable[[Callback], Callback]:
        text = f"J must stay {side} this.  [default: {default}]"
        return click.option(name, type=_Bound(), default=None if follow_plan else default, help=text)

    lower, upper = option("--min-jacobian", "above", minimum), option("--max-jacobian", "below", math.inf)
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
    help="Of a field. Use cubic if 3D Slicer will apply it.  [default: that of the file's own tool]",
)
fill_option = click.option(
    "--fill",
    type=float,
    default=0.0,
    help="The value beyond the image that is warped, such as -1000 for CT.  [default: 0]",
)
plot_option = click.option("--plot", type=FILE, help="Save a picture, as .png, .pdf or .svg.")


def image_options(command: Callback) -> Callback:
    reference = click.option("--reference", type=FILE, help="The fixed image, where a file needs its grid.")
    moving = click.option("--moving", type=FILE, help="The moving image, which FSL's files need.")
    return reference(moving(command))


def _limit_threads(context: click.Context, option: click.Parameter, threads: int | None) -> None:
    """ITK's filters and ours both start from SimpleITK's default."""
    if threads:
        before = sitk.ProcessObject.GetGlobalDefaultNumberOfThreads()
        sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(threads)
        context.call_on_close(lambda: sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(before))


threads_option = click.option(
    "--threads",
    "--workers",
    type=click.IntRange(1),
    expose_value=False,
    callback=_limit_threads,
    help="How many threads.  [default: all cores]",
)
