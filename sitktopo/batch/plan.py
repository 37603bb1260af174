"""From a cohort's rows to one task a subject, with every file named before any work is done."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

from sitktopo.batch.kinds import KINDS, extra_name
from sitktopo.batch.names import file_stem, subject_names
from sitktopo.errors import InputError
from sitktopo.filters.common.parameters import one_of
from sitktopo.filters.registration.replay import plan_source
from sitktopo.io.suffixes import is_store
from sitktopo.io.tables.manifests import Row, column_name, is_manifest, located, read_manifest
from sitktopo.io.tables.text import number_in
from sitktopo.tasks.base import Task

BOUNDS = ("min_jacobian", "max_jacobian")
CHAINS = ("then", "initial_transform")
SUMMARY = "summary.csv"
TRUTHS = {"true": True, "false": False, "yes": True, "no": False, "1": True, "0": False}


@dataclass(frozen=True)
class Subject:
    """It has a task, or else a fault. `notes` are the cells that the task has no use for."""

    name: str
    inputs: dict[str, tuple[Path, ...]]
    notes: dict[str, Any]
    # The input that the name comes from, unless the row has an id.
    namesake: str | None
    task: Task | None = None
    fault: str = ""


class Plan:
    def __init__(
        self, command: str, folder: Path, options: Mapping[str, Any], save: Iterable[str], suffix: str | None
    ) -> None:
        self.command, self.folder = command, folder.absolute()
        self._kind = kind = KINDS[one_of(*KINDS)("The command", command)]
        self._columns = (*kind.task.INPUTS, "convention", *kind.row_settings)
        if (save := list(save)) and not kind.extras:
            raise InputError(f"{command} has no further output to save.")
        self._save = [one_of(*kind.extras)("What to save", str(name).replace("_", "-")) for name in save]
        self._suffix = suffix and one_of(*kind.formats)("The format", "." + str(suffix).lower().lstrip("."))
        if unknown := [name for name in options if name not in kind.options]:
            raise InputError(f"{command} has no option {unknown[0]!r}. It has {', '.join(sorted(kind.options))}.")
        self._options = {name: self._value(name, each, Path()) for name, each in options.items() if each is not None}
        self._manifests: list[Path] = []
        # Bad settings should stop the batch, not fail each subject.
        self._task("", dict.fromkeys(kind.arguments, Path("any.nii")) | self._options)
        for path in chain(*_files(self._options).values()):
            if not path.exists():
                raise InputError(f"{path} does not exist. Check the path.")

    def subjects(self, sources: Any) -> list[Subject]:
        rows, settings, notes, ids = [], [], [], []
        for row in self._rows(sources):
            cells = {column_name(heading): cell for heading, cell in row.cells.items() if not _is_blank(cell)}
            own, fault = {}, row.fault
            for name in (name for name in self._columns if name in cells):
                try:
                    own[name] = self._value(name, cells[name], row.folder)
                except InputError as error:
                    if name not in self._kind.row_settings:
                        raise
                    fault = fault or f"In {row.place}: {error}"
            rows.append(row._replace(fault=fault))
            settings.append(self._options | own)
            notes.append(
                {key: cell for key, cell in row.cells.items() if column_name(key) not in (*self._columns, "id")}
            )
            ids.append(str(cells.get("id", "")))
        files = [_files(each) for each in settings]
        firsts = [{name: paths[0] for name, paths in each.items()} for each in files]
        names = subject_names(ids, firsts, self._kind.arguments, [row.place for row in rows])
        subjects = []
        for row, given, inputs, noted, (name, namesake) in zip(rows, settings, files, notes, names, strict=True):
            try:
                if row.fault or (absent := [each for each in self._kind.arguments if each not in inputs]):
                    raise InputError(row.fault or f"There is no {absent[0]} in {row.place}.")
                if unknown := [each for each in BOUNDS if each in inputs and not os.path.exists(given[each])]:
                    raise InputError(f"The {unknown[0]} in {row.place} is neither a number nor a file.")
                if any(map(is_store, chain(*inputs.values()))):
                    raise InputError(f"A batch takes no Zarr stores. Give `sitktopo {self.command}` one at a time.")
                subjects.append(Subject(name, inputs, noted, namesake, task=self._task(name, given)))
            except InputError as error:
                subjects.append(Subject(name, inputs, noted, namesake, fault=str(error)))
        self._refuse_clashes(subjects)
        return subjects

    def _rows(self, sources: Any) -> list[Row]:
        wanted = [name for name in self._kind.arguments if name not in self._options]
        if not wanted:
            raise InputError(f"The options give {' and '.join(self._kind.arguments)}, which leaves the rows nothing.")
        rows = []
        for number, source in enumerate(sources if _is_collection(sources) else [sources], 1):
            if isinstance(source, Mapping):
                rows.append(Row({str(key): cell for key, cell in source.items()}, Path(), f"row {number}"))
            elif not isinstance(source, str | os.PathLike):
                raise InputError(f"Give a manifest, files, or one dict a subject, not a {type(source).__name__}.")
            elif is_manifest(Path(source)):
                self._manifests.append(Path(source))
                rows += read_manifest(Path(source), wanted)
            elif len(wanted) > 1:
                raise InputError(
                    f"Give a manifest with the columns {wanted[1]} and {wanted[0]}, or name one: --{wanted[1]}."
                )
            else:
                rows.append(Row({wanted[0]: source}, Path(), f"file {number}"))
        if not rows:
            raise InputError("There are no subjects. Give a manifest or some files.")
        return rows

    def _value(self, name: str, given: Any, folder: Path) -> Any:
        if name == "plan":
            return plan_source("The plan", given)
        if name not in self._kind.task.INPUTS:
            return _setting(name, given)
        if name in CHAINS:
            if isinstance(given, str) and "|" in given and os.path.exists(folder / given):
                given = [given]
            names = given.split("|") if isinstance(given, str) else given if _is_collection(given) else [given]
            return tuple(_file(name, each.strip() if isinstance(each, str) else each, folder) for each in names)
        if name in BOUNDS and not isinstance(given, os.PathLike) and not math.isnan(number_in(str(given))):
            return number_in(str(given))
        return _file(name, given, folder)

    def _task(self, subject: str, given: dict[str, Any]) -> Task:
        extras = (extra.replace("-", "_") for extra in self._save)
        names = {extra: extra_name(extra, given, self._suffix) for extra in extras} | self._kind.unasked(given)
        if "plot" in names:
            names["plot"] = f"{self.command}.png"
        if self._kind.product:
            names["output"] = self._kind.product + self._kind.suffix(given, self._suffix)
        outputs: dict[str, Any] = {key: self.folder / f"{file_stem(subject)}_{name}" for key, name in names.items()}
        return self._kind.task(**(given | outputs))

    def _refuse_clashes(self, subjects: Sequence[Subject]) -> None:
        inputs = {
            os.path.realpath(path)
            for path in (*self._manifests, *(p for s in subjects for p in chain(*s.inputs.values())))
        }
        outputs = [path for subject in subjects if subject.task for path in subject.task.outputs.values()]
        for path in (self.folder / SUMMARY, *outputs):
            if os.path.realpath(path) in inputs:
                raise InputError(f"{path} is an input, and would be overwritten. Choose another output folder.")


def _file(name: str, given: Any, folder: Path) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"In a batch, {name} must name a file, and not be a {type(given).__name__}.")
    return located(folder.absolute(), os.fsdecode(given))


def _files(given: Mapping[str, Any]) -> dict[str, tuple[Path, ...]]:
    """The files that each option names: one, or those of a chain."""
    lists = {name: value if isinstance(value, tuple) else (value,) for name, value in given.items()}
    return {name: paths for name, paths in lists.items() if paths and isinstance(paths[0], Path)}


def _setting(name: str, given: Any) -> Any:
    """One that names no file. A manifest gives it as text."""
    if name == "fill":
        try:
            return float(given)
        except (TypeError, ValueError):
            raise InputError(f"The fill must be a number, not {given!r}.") from None
    if name == "labels":
        return TRUTHS[one_of(*TRUTHS)("The value of labels", str(given).lower().removesuffix(".0"))]
    return given


def _is_blank(cell: Any) -> bool:
    """pandas gives an empty cell as NaN."""
    return cell is None or (isinstance(cell, str) and not cell) or (isinstance(cell, float) and math.isnan(cell))


def _is_collection(sources: Any) -> bool:
    return isinstance(sources, Iterable) and not isinstance(sources, str | Mapping) and not hasattr(sources, "columns")
