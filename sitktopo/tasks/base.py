"""What the tasks share."""

import math
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from sitktopo.core.claim import Claim
from sitktopo.filters.certification import TopologyCertificationFilter
from sitktopo.filters.common.base import Filter
from sitktopo.filters.common.inputs import limits_of
from sitktopo.io.conventions import Convention
from sitktopo.io.deformations import file_options, files_of_deformation
from sitktopo.io.images import read_image
from sitktopo.io.writing import Outputs
from sitktopo.report import TopologyReport

# Wraps a filter's run, which it is given with a title, to show its progress.
Watch = Callable[[Filter[Any], str], AbstractContextManager[None]]


class Outcome(NamedTuple):
    report: TopologyReport
    inverse: TopologyReport | None = None

    def to_dict(self) -> dict[str, Any]:
        return {**self.report.to_dict(), **({"inverse": self.inverse.to_dict()} if self.inverse else {})}

    def __str__(self) -> str:
        return f"{self.report}\n\ninverse:\n{self.inverse}" if self.inverse else str(self.report)


@dataclass(frozen=True, kw_only=True)
class Task:
    """Its fields are the command's arguments and options. Making one refuses bad settings, and opens no file."""

    # The fields that may name a file to read, and those that name one to write, with its formats.
    INPUTS: ClassVar[tuple[str, ...]]
    OUTPUTS: ClassVar[dict[str, tuple[str, ...]]]

    convention: str | None = None
    # None leaves it to the tool whose file is judged or written.
    interpolator: str | None = None

    def __post_init__(self) -> None:
        file_options(self.convention, None, None)

    def run(self, watch: Watch, moved_to: Path | None = None) -> Outcome:
        """`moved_to` is the folder to which the caller will move the outputs."""
        with outputs_beside(self.inputs.values(), moved_to) as outputs:
            for name, path in self.outputs.items():
                outputs.reserve(path, self._formats(name))
            return self._run(outputs, watch)

    @property
    def inputs(self) -> dict[str, Path]:
        """A list of files has its name numbered."""
        given = {name: getattr(self, name) for name in self.INPUTS}
        lists = {name: paths for name, paths in given.items() if isinstance(paths, tuple)}
        given |= {f"{name}{n}": path for name, paths in lists.items() for n, path in enumerate(paths, 1)}
        return {name: path for name, path in given.items() if isinstance(path, Path)}

    @property
    def outputs(self) -> dict[str, Path]:
        return {name: path for name in self.OUTPUTS if (path := getattr(self, name))}

    @property
    def settings(self) -> dict[str, Any]:
        """All that is not a file."""
        files = {*self.inputs, *self.OUTPUTS, *(name for name in self.INPUTS if isinstance(getattr(self, name), tuple))}
        settings = {each.name: getattr(self, each.name) for each in fields(self) if each.name not in files}
        # JSON would hold NaN and both infinities alike.
        return settings | ({} if math.isfinite(fill := settings.get("fill", 0)) else {"fill": str(fill)})

    def chosen_interpolator(self) -> str | None:
        """The one that a run would prove, if that can be told beforehand. It may read the input."""
        return self.interpolator

    def _formats(self, name: str) -> tuple[str, ...]:
        return self.OUTPUTS[name]

    def _run(self, outputs: Outputs, watch: Watch) -> Outcome:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class BoundedTask(Task):
    """One whose user sets the bounds on J."""

    min_jacobian: float | Path = 0.01
    max_jacobian: float | Path = math.inf
    plot: Path | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.min_jacobian, Path) and not isinstance(self.max_jacobian, Path):
            bounded = self._bounded(TopologyCertificationFilter())
            limits_of(bounded.GetMinimumJacobian(), bounded.GetMaximumJacobian())

    def _bounded(self, process: Any, convention: Convention | None = None, interpolator: str | None = None) -> Any:
        bounds = loaded(self.min_jacobian, convention), loaded(self.max_jacobian, convention)
        return Claim(*bounds, interpolator or self.interpolator).put_to(process)


def outputs_beside(inputs: Iterable[Path | None], moved_to: Path | None = None) -> Outputs:
    """None of them may replace an input, or a file that one names."""
    named = [
        each for path in inputs if path for each in (path, *(files_of_deformation(path) if path.is_file() else ()))
    ]
    return Outputs(named, moved_to)


def loaded(value: Path | float | None, convention: Convention | None = None, labels: bool = False) -> Any:
    """The image in a file, placed as that convention's tool places it, or the value itself."""
    return read_image(value, convention, labels=labels) if isinstance(value, Path) else value
