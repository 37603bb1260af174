"""The options and the progress of the commands that take a Zarr store in blocks."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click
import SimpleITK as sitk

from sitktopo.blocks.state import UNFINISHED
from sitktopo.cli.common import WAIT, Command, finish, is_quiet, remember, running
from sitktopo.filters.common.base import Filter
from sitktopo.io.suffixes import is_store
from sitktopo.tasks.check import CheckTask
from sitktopo.tasks.correct import CorrectTask
from sitktopo.tasks.stores import run_within

# A job's log gets a line at each such step of the progress.
PERCENT_A_LINE = 5


def block_options(command: Command) -> Command:
    kept: dict[str, Any] = {"expose_value": False, "callback": remember}
    memory = click.option("--memory", metavar="SIZE", help="For a Zarr store's blocks.  [default: 2GB]", **kept)
    scheduler = click.option("--scheduler", metavar="ADDRESS", help="Run those on this Dask scheduler.", **kept)
    return memory(scheduler(click.option("--wait", **WAIT, **kept)(command)))


def run_task(task: CheckTask | CorrectTask) -> None:
    meta = click.get_current_context().meta
    settings = (meta[f"sitktopo.{name}"] for name in ("memory", "scheduler", "wait"))
    try:
        finish(run_within(task, _logged if is_store(task.field) else running, *settings))
    finally:
        meta["sitktopo.resumes"] = isinstance(task, CorrectTask) and os.path.isdir(f"{task.output}{UNFINISHED}")


@contextmanager
def _logged(process: Filter[Any], title: str) -> Iterator[None]:
    """Such a run can take hours, and a log shows no bar."""
    lines = 0

    def log() -> None:
        nonlocal lines
        if (percent := int(100 * process.GetProgress())) // PERCENT_A_LINE > lines:
            lines = percent // PERCENT_A_LINE
            click.echo(f"{title} {percent}%", err=True)

    if not (is_quiet() or sys.stderr.isatty()):
        process.AddCommand(sitk.sitkProgressEvent, log)
    with running(process, title):
        yield
