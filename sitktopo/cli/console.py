"""What one run of a command shows: progress, warnings, the report and the exit status."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NoReturn

import click
import SimpleITK as sitk
from tqdm import tqdm

from sitktopo.errors import DOUBTED, NOT_CERTIFIED
from sitktopo.filters.common.base import Filter
from sitktopo.report import RegistrationReport
from sitktopo.tasks.base import Outcome

# A job's log gets a line at each such step of the progress.
PERCENT_A_LINE = 5


@dataclass
class Console:
    """`resumes` is set by a command whose rerun would skip what is done."""

    as_json: bool
    quiet: bool
    resumes: bool = False
    _warnings: list[str] = field(default_factory=list)

    @property
    def is_log(self) -> bool:
        """Whether progress is wanted where no bar can be drawn."""
        return not (self.quiet or sys.stderr.isatty())

    @contextmanager
    def watch(self, process: Filter[Any], title: str) -> Iterator[None]:
        """Show a filter's progress on a terminal."""
        layout = "{desc} {percentage:3.0f}% |{bar}| {elapsed}"
        with tqdm(total=1.0, desc=title, bar_format=layout, leave=False, disable=self.quiet or None) as bar:
            process.AddCommand(sitk.sitkProgressEvent, lambda: bar.update(process.GetProgress() - bar.n))
            yield

    @contextmanager
    def watch_and_log(self, process: Filter[Any], title: str) -> Iterator[None]:
        """For a run that can take hours."""
        lines = 0

        def log() -> None:
            nonlocal lines
            if (percent := int(100 * process.GetProgress())) // PERCENT_A_LINE > lines:
                lines = percent // PERCENT_A_LINE
                click.echo(f"{title} {percent}%", err=True)

        if self.is_log:
            process.AddCommand(sitk.sitkProgressEvent, log)
        with self.watch(process, title):
            yield

    def warn(self, message: Warning | str) -> None:
        click.echo(f"Warning: {message}", err=True)
        if isinstance(message, UserWarning):
            self._warnings.append(str(message))

    def print_report(self, report: Any) -> None:
        """Its JSON also holds what was said of the files, since a script may not look at standard error."""
        if not self.as_json:
            click.echo(str(report))
            return
        content = report.to_dict()
        if "warnings" in content:
            content["warnings"] = list(dict.fromkeys([*content["warnings"], *self._warnings]))
        click.echo(json.dumps(content, indent=2, allow_nan=False))

    def finish(self, outcome: Outcome, strict: bool = False) -> NoReturn:
        self.print_report(outcome)
        if not outcome.report.certified:
            raise click.exceptions.Exit(NOT_CERTIFIED)
        doubted = isinstance(outcome.report, RegistrationReport) and outcome.report.doubts
        raise click.exceptions.Exit(DOUBTED if doubted and strict else 0)
