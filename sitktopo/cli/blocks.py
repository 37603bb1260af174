"""The options of the commands that take a Zarr store in blocks, and how those run."""

import os
from typing import Any

import click

from sitktopo.blocks.state import UNFINISHED
from sitktopo.cli.common import WAIT, Callback
from sitktopo.cli.console import Console
from sitktopo.io.suffixes import is_store
from sitktopo.tasks.check import CheckTask
from sitktopo.tasks.correct import CorrectTask
from sitktopo.tasks.stores import run_within


def block_options(command: Callback) -> Callback:
    memory = click.option("--memory", metavar="SIZE", help="For a Zarr store's blocks.  [default: 2GB]")
    scheduler = click.option("--scheduler", metavar="ADDRESS", help="Run those on this Dask scheduler.")
    return memory(scheduler(click.option("--wait", **WAIT)(command)))


def run_task(
    console: Console,
    kind: type[CheckTask | CorrectTask],
    memory: str | None,
    scheduler: str | None,
    wait: float | None,
    **options: Any,
) -> None:
    task = kind(**options)
    watch = console.watch_and_log if is_store(task.field) else console.watch
    try:
        console.finish(run_within(task, watch, memory, scheduler, wait))
    finally:
        console.resumes = isinstance(task, CorrectTask) and os.path.isdir(f"{task.output}{UNFINISHED}")
