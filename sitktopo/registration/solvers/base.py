"""What a solver is."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

from sitktopo.core.spline import Spline
from sitktopo.registration.coarse_to_fine import Run
from sitktopo.registration.domain import Matrix, Volume
from sitktopo.registration.level import Problem
from sitktopo.registration.motions import Family


class Smoothness(NamedTuple):
    """How smooth a map is wanted."""

    # The user's stiffness, as a physical length, or 0.
    length: float = 0.0
    # What the trials found, for a solver that follows them: from 0, where every detail can be followed, to 3.
    caution: float = 0.0
    # How alike the aligned scans' fine descriptors are. The default changes no setting.
    kinship: float = 0.7
    # Whether the scans are two visits of one subject, whose change is to be measured.
    longitudinal: bool = False


class Found(NamedTuple):
    """The map goes by any displacement on the problem's fixed domain and then by `affine`, or by a physical spline."""

    affine: Matrix
    displacement: Volume | None = None
    spline: Spline | None = None


@dataclass(frozen=True)
class Solver:
    """Its fields are its settings, each with a default."""

    # When to choose it, in a few words for the help.
    suits: ClassVar[str] = ""
    # Its metric for one contrast and for two, and the one that guides the first on coarse levels.
    default_metric: ClassVar[str] = "lncc"
    cross_metric: ClassVar[str] = "mind"
    guide: ClassVar[str | None] = None
    # Whether it takes a discrete search's start, and the trials' caution.
    follows_trials: ClassVar[bool] = False
    # Whether it can move both scans to a space halfway.
    moves_both: ClassVar[bool] = False
    # The family of its results, if they are linear.
    family: ClassVar[Family | None] = None
    # Whether a run that used all its iterations is warned of.
    must_converge: ClassVar[bool] = False
    # The least that a run takes for each fixed voxel.
    voxel_bytes: ClassVar[int] = 60

    def smoothed(self, smoothness: Smoothness, problem: Problem) -> Self:
        """With settings that smooth at least that much."""
        return self

    def solve(self, problem: Problem, run: Run) -> Found:
        raise NotImplementedError

    def unmoved(self, problem: Problem) -> Found:
        """Its result where there is nothing to do."""
        return Found(problem.affine, None if self.family else problem.fixed.domain.zeros(3))
