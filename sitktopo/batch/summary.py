"""What a batch reports: one row a subject."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from sitktopo.batch.plan import BOUNDS, Subject
from sitktopo.errors import NOT_CERTIFIED
from sitktopo.io.tables.spreadsheets import as_text, write_table
from sitktopo.report import FORMAT_VERSION, plain

RESIDUALS = ("max_residual", "rms_residual", "nodes_without_preimage")
MISSES = ("mean_landmark_miss", "max_landmark_miss")
# Where each column's figure stands in a report.
FIGURES: dict[str, tuple[str | int, ...]] = {
    "least_jacobian": ("jacobian_range", 0),
    "greatest_jacobian": ("jacobian_range", 1),
    "violating_cells": ("violating_cells",),
    "undefined_cells": ("undefined_cells",),
    "one_to_one": ("one_to_one",),
    "sd_log_jacobian": ("statistics", "sd_log_jacobian"),
    "non_diffeomorphic_volume": ("statistics", "non_diffeomorphic_volume"),
    "violating_cells_before": ("before", "violating_cells"),
    **{name: (name,) for name in ("nodes_moved", "max_change", "rms_change")},
    **{name: (name,) for name in ("metric_value", "iterations", "stop_reason")},
    **{name: (name,) for name in RESIDUALS},
}
_PROOF = ("least_jacobian", "greatest_jacobian", "violating_cells", "undefined_cells", "one_to_one")
COLUMNS = {
    "check": (*_PROOF, "sd_log_jacobian", "non_diffeomorphic_volume", "seconds"),
    "correct": (*_PROOF, "violating_cells_before", "nodes_moved", "max_change", "rms_change", "seconds"),
    "register": (*_PROOF, "metric_value", "iterations", "stop_reason", "seconds", "doubts"),
    "apply": (*_PROOF, "seconds"),
    "invert": (*_PROOF, *RESIDUALS, "seconds"),
}


class Result(NamedTuple):
    """`status` is a verdict, "failed" or "pending"."""

    status: str
    exit_status: int
    reused: bool = False
    figures: Mapping[str, Any] = {}
    message: str = ""

    @classmethod
    def failed(cls, message: str, exit_status: int = NOT_CERTIFIED) -> "Result":
        return cls("failed", exit_status, message=message)


PENDING = Result("pending", NOT_CERTIFIED)


@dataclass(frozen=True)
class BatchReport:
    """What a batch did.

    Attributes:
        command: "check", "correct", "register", "apply" or "invert".
        summary: The path of `summary.csv`.
        rows: One dict for each subject, in the manifest's order, with the summary's columns.
        exit_status: What the command would exit with, which is the highest of the subjects'.
    """

    command: str
    summary: Path
    rows: tuple[dict[str, Any], ...]
    exit_status: int

    @property
    def certified(self) -> bool:
        """Whether every subject is."""
        return all(row["status"] == "certified" for row in self.rows)

    def to_dict(self) -> dict[str, Any]:
        """The report in JSON's types."""
        content = {"certified": self.certified, "command": self.command, "summary": str(self.summary)}
        return {"format_version": FORMAT_VERSION, **content, "rows": plain(self.rows)}

    def __str__(self) -> str:
        counts = Counter(row["status"] for row in self.rows)
        lines = [
            ("subjects", len(self.rows)),
            *counts.items(),
            ("done earlier", sum(row["reused"] for row in self.rows)),
        ]
        if doubted := sum(bool(row.get("doubts")) for row in self.rows):
            lines.append(("in doubt", doubted))
        return "\n".join(f"{name:<19}{value}" for name, value in (*lines, ("summary", self.summary)))


def figures_of(report: Mapping[str, Any]) -> dict[str, Any]:
    figures = {}
    for name, keys in FIGURES.items():
        value: Any = report
        try:
            for key in keys:
                value = value[key]
        except (LookupError, TypeError):
            continue
        figures[name] = value
    if "doubts" in report:
        figures["doubts"] = " ".join(report["doubts"])
    if misses := report.get("landmark_misses"):
        figures |= zip(MISSES, (sum(misses) / len(misses), max(misses)), strict=True)
    return figures


class Table:
    """The summary's rows, which all have the same columns."""

    def __init__(self, command: str, subjects: Sequence[Subject]) -> None:
        self._command, self._subjects = command, subjects
        self._inputs = list(dict.fromkeys(name for each in subjects for name in each.inputs if name not in BOUNDS))
        self._figures = (*COLUMNS[command], *(MISSES if "fixed_landmarks" in self._inputs else ()))
        self.notes = list(dict.fromkeys(heading for each in subjects for heading in each.notes))
        self.results = [PENDING] * len(subjects)

    def row(self, number: int) -> dict[str, Any]:
        subject, result = self._subjects[number], self.results[number]
        row: dict[str, Any] = {"id": subject.name, "status": result.status, "reused": result.reused}
        row |= {name: "|".join(map(str, subject.inputs.get(name, ()))) or None for name in self._inputs}
        if self._command != "check":
            row["output"] = str(subject.task.outputs["output"]) if subject.task and result.figures else None
        row |= {name: result.figures.get(name) for name in self._figures} | {"message": result.message}
        for heading in self.notes:
            row[f"manifest_{heading}" if heading.lower() in row else heading] = subject.notes.get(heading)
        return row

    def rows(self) -> tuple[dict[str, Any], ...]:
        return tuple(map(self.row, range(len(self.results))))

    def write(self, path: Path) -> None:
        """Paths are absolute, so only an id could pass for a number."""
        write_table(path, [row | {"id": as_text(row["id"])} for row in self.rows()])
