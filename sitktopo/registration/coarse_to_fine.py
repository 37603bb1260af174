"""The loop that every solver runs in."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

from sitktopo.registration import operators
from sitktopo.registration.domain import ImageDomain, Volume
from sitktopo.registration.halfway import level_of
from sitktopo.registration.level import Level, Problem
from sitktopo.registration.pyramid import level_domain, level_spacings

StopReason = Literal["iterations", "converged", "stalled", "correlation", "identical", "stopped"]
STOP_REASONS: dict[StopReason, str] = {
    "iterations": "The finest level used all its iterations.",
    "converged": "The steps, or what they gained, fell below the tolerance.",
    "stalled": "No step that keeps the bounds lowered the energy.",
    "correlation": "The correlation reached its target.",
    "identical": "The images were identical from the start.",
    "stopped": "StopRegistration was called.",
}


class Iterate(NamedTuple):
    """The displacement after a step, the metric before it, and the step's RMS length in voxels."""

    displacement: Volume
    value: float
    step: float
    # Set by a solver that has its own reason to end the level.
    stop_reason: StopReason | None = None


class Descent(Protocol):
    def __call__(self, level: Level, displacement: Volume) -> Iterator[Iterate]:
        """Iterate without end. It may overwrite the displacement."""


@dataclass
class Run:
    """A registration's state as it goes, and the hooks into it."""

    on_iteration: Callable[[float], None] = lambda progress: None
    on_level: Callable[[], None] = lambda: None
    on_alignment: Callable[[float], None] = lambda progress: None
    on_correction: Callable[[float], None] = lambda progress: None
    # Brings a level's displacement within the bounds.
    project: Callable[[ImageDomain, Volume], Volume] = lambda domain, displacement: displacement
    projects_between_levels: bool = False
    stop_requested: bool = False
    stop_reason: StopReason = "iterations"
    level: int = 0
    iterations: int = 0
    level_iterations: int = 0
    value: float = float("nan")
    # What brings that value into the images' own units.
    value_unit: float = 1.0
    # The last step's RMS length, in millimetres.
    rms_change: float = float("nan")


def coarse_to_fine(
    problem: Problem,
    solver: Descent,
    iterations: Sequence[int],
    tolerance: float,
    run: Run,
    part: tuple[float, float] = (0, 1),
) -> Volume:
    """The displacement on the fixed domain, or its two halves if both scans move.

    `iterations` ends with the finest level's; a small image has fewer levels. Progress runs over `part`. The levels
    that are too coarse to hold the problem's seed are left out.
    """
    full, start = problem.fixed.domain, problem.seed
    spacings = level_spacings(full, len(iterations))
    if start:
        spacings = [s for s in spacings if s <= 1.5 * start.domain.finest] or spacings[-1:]
    counts = iterations[-len(spacings) :]
    costs = [level_domain(full, spacing).voxels * count for spacing, count in zip(spacings, counts, strict=True)]
    domain = level_domain(full, spacings[0])
    domain, displacement = (
        (start.domain, start.displacement.copy()) if start else (domain, domain.zeros(6 if problem.opposite else 3))
    )
    for number, (spacing, count) in enumerate(zip(spacings, counts, strict=True)):
        if run.stop_requested:
            break
        if number and run.projects_between_levels:
            displacement = run.project(domain, displacement)
        level = level_of(problem.shrunk(spacing), spacing)
        displacement, domain = (
            operators.transfer(problem.workers, displacement, domain, level.domain),
            level.domain,
        )
        run.level, run.level_iterations, run.stop_reason = number, 0, "iterations"
        run.on_level()
        for done, iterate in zip(range(1, count + 1), solver(level, displacement), strict=False):
            displacement, run.value, step, reason = iterate
            run.rms_change = step * domain.unit
            run.iterations, run.level_iterations = run.iterations + 1, done
            share = (sum(costs[:number]) + costs[number] * done / count) / sum(costs)
            run.on_iteration(part[0] + (part[1] - part[0]) * share)
            if run.stop_requested or reason or step < tolerance:
                run.stop_reason = reason or "converged"
                break
        # The next level can then have its memory.
        del level
    if run.stop_requested:
        run.stop_reason = "stopped"
    return operators.transfer(problem.workers, displacement, domain, full)
