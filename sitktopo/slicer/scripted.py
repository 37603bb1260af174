"""What Slicer's scripted CLI modules run: a task for cubic interpolation, with Slicer's progress tags."""

import math
import sys
from argparse import ArgumentParser
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import SimpleITK as sitk

from sitktopo.errors import TopologyError, failure_of
from sitktopo.filters.common.base import Filter
from sitktopo.io.staging import write_whole
from sitktopo.registration.tuning import LANDMARK_WEIGHT
from sitktopo.report import RegistrationReport, TopologyReport
from sitktopo.tasks.base import Task
from sitktopo.tasks.check import CheckTask
from sitktopo.tasks.correct import CorrectTask
from sitktopo.tasks.register import MEASUREMENTS, REGIONS, RegisterTask


def _maximum(text: str) -> float:
    """Slicer passes 0 for none, since its number boxes hold no infinity."""
    return float(text) or math.inf


def _choice(text: str) -> str | None:
    """Slicer's menus can't be left blank."""
    return None if text == "automatic" else text


def _unless(default: float) -> Callable[[str], float | None]:
    """Nor can its number boxes, so one at its default leaves room for a plan."""
    return lambda text: None if float(text) == default else float(text)


def _file(text: str) -> Path | None:
    return Path(text) if text else None


BOUNDS = {"--min_jacobian": float, "--max_jacobian": _maximum}
# Each module's task, and the parameters that its XML file declares, which are named as the task's fields.
MODULES: dict[str, tuple[type[Task], dict[str, Any]]] = {
    "check": (CheckTask, {"field": Path, "--fold_labels": Path, **BOUNDS}),
    "correct": (CorrectTask, {"field": Path, "output": Path, **BOUNDS}),
    "register": (
        RegisterTask,
        {
            **dict.fromkeys(("fixed", "moving", "output"), Path),
            **dict.fromkeys(("--method", "--metric"), _choice),
            **{f"--{name}": _file for name in (*REGIONS, "fixed_landmarks", "moving_landmarks", "plan")},
            **{f"--{name}": _file for name in MEASUREMENTS},
            "--longitudinal": bool,
            "--stiffness": _unless(-1),
            "--landmark_weight": _unless(LANDMARK_WEIGHT),
            "--min_jacobian": _unless(0.01),
            "--max_jacobian": _unless(0),
        },
    ),
}


def run(command: str, arguments: list[str]) -> int:
    """Run a module on the arguments that Slicer gives it, and return the exit status."""
    task, parameters = MODULES[command]
    parser = ArgumentParser(f"sitktopo {command}")
    for name, kind in {**parameters, "--returnparameterfile": Path}.items():
        # Slicer passes a ticked box as a bare flag.
        if kind is bool:
            parser.add_argument(name, action="store_true")
        else:
            parser.add_argument(name, type=kind)
    given = {name: value for name, value in vars(parser.parse_args(arguments)).items() if value is not None}
    results = given.pop("returnparameterfile", None)
    try:
        shown = _shown(task(interpolator="cubic", **given).run(_tagged).report)
        print(shown, end="")
        if results:
            write_whole(results, lambda path: path.write_text(shown))
    except (TopologyError, MemoryError) as error:
        message, status = failure_of(error)
        print(f"Error: {message}", file=sys.stderr)
        return status
    # Slicer shows no results of a module that fails, and finding a fold is no failure.
    return 0


@contextmanager
def _tagged(process: Filter[Any], title: str) -> Iterator[None]:
    def show() -> None:
        print(f"<filter-progress>{process.GetProgress():.3f}</filter-progress>", flush=True)

    name = f"<filter-name>{title}</filter-name>"
    print(f"<filter-start>{name}<filter-comment>{title}</filter-comment></filter-start>", flush=True)
    process.AddCommand(sitk.sitkProgressEvent, show)
    yield
    print(f"<filter-end>{name}<filter-time>0</filter-time></filter-end>", flush=True)


def _shown(report: TopologyReport) -> str:
    least, greatest = report.jacobian_range
    shown: dict[str, Any] = {
        "verdict": report.verdict,
        "violating": report.violating_cells,
        "least": least,
        "greatest": greatest,
    }
    if isinstance(report, RegistrationReport):
        shown |= {"compared": report.metric, "doubts": " ".join(report.doubts) or "none"}
        shown["misses"] = " ".join(f"{miss:.2f}" for miss in report.landmark_misses) or "none"
    return "".join(f"{name} = {value}\n" for name, value in shown.items())
