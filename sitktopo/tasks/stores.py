"""Checking or correcting a Zarr store: in blocks, unless an option needs the whole field at once."""

from dataclasses import fields
from typing import Any

from sitktopo.blocks.choice import setting_against_blocks
from sitktopo.errors import InputError
from sitktopo.filters.certification import TopologyCertificationFilter
from sitktopo.filters.correction.field import DisplacementFieldTopologyCorrectionFilter
from sitktopo.io.containers.zarr_nodes import open_node
from sitktopo.io.deformations import file_options, open_field_store
from sitktopo.io.reading import reading
from sitktopo.io.stores import is_spline
from sitktopo.io.suffixes import ZARR, has_suffix, is_store
from sitktopo.tasks.base import Outcome, Watch
from sitktopo.tasks.check import CheckTask
from sitktopo.tasks.correct import CorrectTask


def run_within(
    task: CheckTask | CorrectTask, watch: Watch, memory: str | None, scheduler: str | None, wait: float | None
) -> Outcome:
    """A task that can't run in blocks runs in memory, unless a limit or a scheduler was asked for."""
    if setting := setting_against_blocks(_settings(task)):
        if memory or scheduler:
            with reading(task.field):
                raise InputError(f"--memory and --scheduler are for work in blocks, and {_worded(setting)}.")
        return task.run(watch)
    store = open_field_store(
        task.field, file_options(task.convention, task.reference, task.moving, task.field, task.spacing)
    )
    process: Any = TopologyCertificationFilter()
    if isinstance(task, CorrectTask):
        process = DisplacementFieldTopologyCorrectionFilter().SetPinBorder(task.pin_border).SetOutputStore(task.output)
    process.SetMinimumJacobian(task.min_jacobian).SetMaximumJacobian(task.max_jacobian)
    process.SetMemory(memory).SetClient(scheduler).SetWait(wait)
    with watch(process, "correcting" if isinstance(task, CorrectTask) else "checking"):
        process.Execute(store)
    return Outcome(process.GetReport())


def _settings(task: CheckTask | CorrectTask) -> dict[str, Any]:
    settings: dict[str, Any] = {"field": None} | {each.name: getattr(task, each.name) for each in fields(task)}
    settings["field"] = is_store(task.field)
    if settings["field"]:
        with reading(task.field):
            settings["spline"] = is_spline(open_node(task.field))
    if isinstance(task, CorrectTask):
        settings["output"] = has_suffix(task.output, ZARR)
    return settings


def _worded(setting: str) -> str:
    if setting == "field":
        return "only a Zarr store is read that way. `sitktopo convert` makes one"
    if setting == "spline":
        return "the store asks for cubic interpolation, which needs the whole field in memory"
    return f"--{setting.replace('_', '-')} as given needs the whole field in memory"
