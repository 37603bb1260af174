"""Writing a file's transform in another tool's convention or format."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar

from sitktopo.core.claim import Claim
from sitktopo.errors import warn
from sitktopo.filters.direction import either_way
from sitktopo.filters.writing import fitted, write_certified
from sitktopo.io.deformations import file_options, read_chain
from sitktopo.io.formats.base import DeformationFile
from sitktopo.io.registry import ALL_SUFFIXES, convention_named, implied, suffixes_for, usual
from sitktopo.io.writing import Outputs
from sitktopo.tasks.base import Outcome, Task, Watch


@dataclass(frozen=True, kw_only=True)
class ConvertTask(Task):
    INPUTS = ("field", "then", "reference", "moving")
    OUTPUTS: ClassVar = {"output": ALL_SUFFIXES}

    field: Path
    output: Path
    to: str | None = None
    then: tuple[Path, ...] = ()
    reference: Path | None = None
    moving: Path | None = None
    spacing: str | None = None

    def _formats(self, name: str) -> tuple[str, ...]:
        wanted = convention_named("--to", self.to)
        return self.OUTPUTS[name] if implied(self.output) else suffixes_for(wanted)

    def _run(self, outputs: Outputs, watch: Watch) -> Outcome:
        options = file_options(self.convention, self.reference, self.moving, self.field, self.spacing)
        stored = read_chain([self.field, *self.then], either_way(options))
        wanted = convention_named("--to", self.to) or usual(self.output)
        options = replace(stored.completed(options), convention=wanted)
        like = DeformationFile(stored.content, inverted=stored.inverted)
        content = fitted(stored.content, self.output, options, like)
        claim = Claim(interpolator=self.interpolator)
        report = write_certified(outputs, self.output, content, claim, options, like, keep_folded=True, watch=watch)
        for message in report.warnings:
            warn(message)
        return Outcome(report)
