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

from sitktopo.adapters.conventions import CONVENTIONS
from sitktopo.adapters.field_files import Meaning, Stored
from sitktopo.adapters.reading import read_image
from sitktopo.adapters.writing import Outputs
from sitktopo.errors import CorrectionError
from sitktopo.filters.base import Filter
from sitktopo.filters.certification import TopologyCertificationFilter
from sitktopo.filters.parameters import INTERPOLATORS
from sitktopo.filters.writing import write_and_prove
from sitktopo.report import TopologyReport

Command = Callable[..., Any]

FILE = click.Path(path_type=Path, readable=False)
PICTURE_SUFFIXES = (".png", ".pdf", ".svg")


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
    "--convention", help=f"What a field's vectors mean, if no header says: {', '.join(CONVENTIONS)}."
)


interpolator_option = click.option(
    "--interpolator",
    type=click.Choice(INTERPOLATORS),
    default="linear",
    help="Use cubic for a field that 3D Slicer will apply.",
)
plot_option = click.option("--plot", type=FILE, help="Save a picture, as .png, .pdf or .svg.")


def image_options(command: Command) -> Command:
    reference = click.option("--reference", type=FILE, help="The fixed image, to place a bare array.")
    moving = click.option("--moving", type=FILE, help="The moving image, which FSL's conventions need.")
    return reference(moving(command))


def run_options(command: Command) -> Command:
    for option in (
        click.option("-q", "--quiet", is_flag=True, help="Show no progress bar."),
        click.option("--threads", type=click.IntRange(1), help="How many threads.  [default: all cores]"),
        click.option("--json", "as_json", is_flag=True, help="Print the report as JSON."),
    ):
        command = option(command)
    return command


def files_among(*values: object) -> list[Path]:
    return [value for value in values if isinstance(value, Path)]


def loaded(value: Path | float | None) -> Any:
    """The image in a file, or the value itself."""
    return read_image(value) if isinstance(value, Path) else value


@contextmanager
def running(process: Filter[Any], title: str, threads: int | None, quiet: bool) -> Iterator[None]:
    """Set a filter's threads, and show its progress on a terminal."""
    if threads:
        process.SetNumberOfThreads(threads)
    # A caller, such as a Slicer module, may give the command a function that shows progress its own way.
    if show := click.get_current_context().obj:
        process.AddCommand(sitk.sitkProgressEvent, lambda: show(process.GetProgress()))
    layout = "{desc} {percentage:3.0f}% |{bar}| {elapsed}"
    with tqdm(total=1.0, desc=title, bar_format=layout, leave=False, disable=quiet or None) as bar:
        process.AddCommand(sitk.sitkProgressEvent, lambda: bar.update(process.GetProgress() - bar.n))
        yield


def write_certified(
    outputs: Outputs,
    path: Path,
    content: sitk.Image | sitk.Transform,
    process: Filter[Any],
    bounds: tuple[Any, Any] = (0.0, math.inf),
    meaning: Meaning | None = None,
    like: Stored | None = None,
) -> None:
    proof = TopologyCertificationFilter().SetNumberOfThreads(process.GetNumberOfThreads())
    proof.SetInterpolator(process.GetReport().interpolator).SetMinimumJacobian(bounds[0]).SetMaximumJacobian(bounds[1])
    if not write_and_prove(outputs, path, content, proof, meaning or Meaning(), like).certified:
        raise CorrectionError(f"The format of {path} rounds too much to keep the proof. Use .nrrd or .h5.")


def print_report(report: TopologyReport, as_json: bool, **more: TopologyReport) -> None:
    if as_json:
        content = {**report.to_dict(), **{name: other.to_dict() for name, other in more.items()}}
        click.echo(json.dumps(content, indent=2, allow_nan=False))
    else:
        click.echo("\n\n".join([str(report), *(f"{name}:\n{other}" for name, other in more.items())]))
