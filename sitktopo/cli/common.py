"""Options and output that the commands share."""

import json
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click
import SimpleITK as sitk
from tqdm import tqdm

from sitktopo.adapters.reading import read_deformation, read_image
from sitktopo.adapters.simple_itk import SimpleItk
from sitktopo.adapters.writing import Outputs
from sitktopo.errors import CorrectionError, InputError
from sitktopo.filters.base import Filter
from sitktopo.filters.certification import TopologyCertificationFilter
from sitktopo.report import TopologyReport

Command = Callable[..., Any]

FILE = click.Path(path_type=Path, readable=False)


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
    layout = "{desc} {percentage:3.0f}% |{bar}| {elapsed}"
    with tqdm(total=1.0, desc=title, bar_format=layout, leave=False, disable=quiet or None) as bar:
        process.AddCommand(sitk.sitkProgressEvent, lambda: bar.update(process.GetProgress() - bar.n))
        yield


def write_certified(
    outputs: Outputs,
    path: Path,
    field: sitk.Image | sitk.Transform,
    process: Filter[Any],
    minimum: Any = 0.0,
    maximum: Any = math.inf,
) -> None:
    """Write a field or a transform, and prove the file as it will be read: formats round the geometry."""
    staged = outputs.write_deformation(path, field)
    with warnings.catch_warnings(action="ignore"):
        written = read_deformation(staged)
        proof = TopologyCertificationFilter().SetNumberOfThreads(process.GetNumberOfThreads())
        proof.SetMinimumJacobian(minimum).SetMaximumJacobian(maximum)
        if isinstance(field, sitk.Image):
            grid = SimpleItk().grid(field)
            if not grid.matches(SimpleItk().grid(written)):
                raise InputError(f"The format of {path} can't hold this geometry ({grid}). Use .nrrd or .mha.")
            if process.GetReport().undefined_cells:
                proof.SetMask(SimpleItk().image((abs(SimpleItk().array(field)) < math.inf).all(-1).view("u1"), grid))
        if not proof.Execute(written).certified:
            raise CorrectionError(
                f"The format of {path} rounds the geometry too much to keep the proof. Use .nrrd or .h5."
            )


def print_report(report: TopologyReport, as_json: bool, **more: TopologyReport) -> None:
    if as_json:
        content = {**report.to_dict(), **{name: other.to_dict() for name, other in more.items()}}
        click.echo(json.dumps(content, indent=2, allow_nan=False))
    else:
        click.echo("\n\n".join([str(report), *(f"{name}:\n{other}" for name, other in more.items())]))
