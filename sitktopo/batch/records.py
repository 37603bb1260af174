"""The record that a finished subject leaves. It is written last, and is what lets a rerun skip the subject."""

import hashlib
import json
from dataclasses import MISSING, asdict, dataclass, fields
from pathlib import Path
from typing import Any, Self

from sitktopo.batch.summary import Result, figures_of
from sitktopo.errors import NOT_CERTIFIED, InputError, muted
from sitktopo.io.deformations import files_of_deformation
from sitktopo.io.reading import reading
from sitktopo.report import plain
from sitktopo.tasks.base import Task

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Record:
    """`inputs` hold each file's `path` and `sha256` by its role, and `outputs` each file's sum by its name."""

    sitktopo_version: str
    settings: dict[str, Any]
    inputs: dict[str, dict[str, str]]
    outputs: dict[str, str]
    seconds: float
    warnings: list[str]
    report: dict[str, Any]

    @classmethod
    def read(cls, path: Path) -> Self | None:
        """None if it is absent or damaged."""
        try:
            content = json.loads(path.read_bytes())
            is_later = content["format_version"] > FORMAT_VERSION
            record = None if is_later else cls(**{each.name: content[each.name] for each in fields(cls)})
        except (OSError, ValueError, LookupError, TypeError, RecursionError):
            return None
        if record is None:
            raise InputError(f"{path} is from a later sitktopo. Upgrade, or choose another output folder.")
        return record if record._is_well_formed() else None

    def write(self, path: Path) -> None:
        path.write_text(json.dumps({"format_version": FORMAT_VERSION, **asdict(self)}, indent=2, allow_nan=False))

    def result(self, reused: bool) -> Result:
        verdict, figures = self.report["verdict"], {**figures_of(self.report), "seconds": self.seconds}
        return Result(verdict, 0 if verdict == "certified" else NOT_CERTIFIED, reused, figures, " ".join(self.warnings))

    def is_of(self, task: Task, inputs: dict[str, dict[str, str]]) -> bool:
        """Files count by content, so a cohort may be moved. A setting that the record predates had its default."""
        defaults = {each.name: each.default for each in fields(task) if each.default is not MISSING}
        then = plain(defaults) | self.settings
        changed = {name for name, value in plain(task.settings).items() if then.get(name) != value}
        if changed - {"interpolator"} or _sums(self.inputs) != _sums(inputs):
            return False
        # Naming the interpolator of the file's own tool is the same as leaving it out. Older records name one.
        with muted():
            return not changed or task.chosen_interpolator() == (
                then["interpolator"] or self.report.get("interpolator")
            )

    def intact_outputs(self, folder: Path) -> dict[str, str]:
        present = {name: total for name, total in self.outputs.items() if (folder / name).is_file()}
        return {name: total for name, total in present.items() if checksum([folder / name]) == total}

    def _is_well_formed(self) -> bool:
        return (
            all(isinstance(part, dict) for part in (self.settings, self.inputs, self.outputs, self.report))
            and all(_holds_texts(each, "path", "sha256") for each in self.inputs.values())
            and all(name == Path(name).name and name.isprintable() for name in self.outputs)
            and _are_texts(self.warnings)
            and _are_texts(self.report.get("doubts", []))
            and _are_numbers(self.report.get("landmark_misses", []))
            and _holds_texts(self.report, "verdict")
        )


def described_inputs(task: Task) -> dict[str, dict[str, str]]:
    return {
        role: {"path": str(path), "sha256": checksum(files_of_deformation(path))} for role, path in task.inputs.items()
    }


def checksum(paths: list[Path]) -> str:
    """A file's SHA-256. For several, that of their sums."""
    sums = []
    for path in paths:
        with reading(path), path.open("rb") as stream:
            sums.append(hashlib.file_digest(stream, "sha256").hexdigest())
    return sums[0] if len(sums) == 1 else hashlib.sha256("".join(sums).encode()).hexdigest()


def _sums(inputs: dict[str, dict[str, str]]) -> dict[str, str]:
    return {role: each["sha256"] for role, each in inputs.items()}


def _are_texts(content: Any) -> bool:
    return isinstance(content, list) and all(isinstance(each, str) for each in content)


def _are_numbers(content: Any) -> bool:
    return isinstance(content, list) and all(isinstance(each, int | float) for each in content)


def _holds_texts(content: Any, *keys: str) -> bool:
    return isinstance(content, dict) and all(isinstance(content.get(key), str) for key in keys)
