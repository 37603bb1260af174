"""The order in which cores are repaired: in waves of windows that don't meet, whatever the number of workers."""

import math
from typing import NamedTuple

import numpy as np

from sitktopo.blocks.budget import Budget, BudgetError, shown
from sitktopo.blocks.cores import HALO, Core
from sitktopo.blocks.runner import Job, Progress, Runner
from sitktopo.blocks.window import Repair, WindowJob
from sitktopo.core.box import Box
from sitktopo.core.grid import coordinates
from sitktopo.correction.problem import RimObstacle
from sitktopo.io.stores import FieldStore


class Patches(NamedTuple):
    """In the order in which they were made, with the windows that they lie in. `obstacle` is the rim's, if any."""

    names: list[str]
    windows: list[Box]
    obstacle: RimObstacle | None = None

    def meeting(self, boxes: list[Box]) -> list[list[str]]:
        """For each box, those that may touch it."""
        windows = np.array(self.windows, int)
        return [[self.names[number] for number in np.flatnonzero(box.meets(windows))] for box in boxes]


def repair_cores(
    store: FieldStore, repair: Repair, cores: list[Core], budget: Budget, runner: Runner, progress: Progress
) -> Patches:
    """A core whose halo proves too narrow comes again with twice that."""
    halos, patches = dict.fromkeys(cores, HALO), Patches([], [])
    while halos:
        jobs, done = _next_wave(repair, halos, patches, budget), len(cores) - len(halos)
        attempts = runner.run(
            [Job(job, store.excerpt(job.box), _need(job, budget, cores)) for job in jobs],
            lambda share, jobs=jobs, done=done: progress((done + share * len(jobs)) / len(cores)),  # type: ignore[misc]
        )
        for job, attempt in zip(jobs, attempts, strict=True):
            if attempt.needs_more_room:
                halos[job.core] *= 2
                continue
            del halos[job.core]
            patches.names.append(job.name)
            patches.windows.append(job.box)
            patches = patches._replace(obstacle=patches.obstacle or attempt.obstacle)
    return patches


def _next_wave(repair: Repair, halos: dict[Core, int], patches: Patches, budget: Budget) -> list[WindowJob]:
    """The longest jobs go first, so that the workers end together."""
    cores, shape = list(halos), repair.form.shape
    windows = [core.box.grown(halo, shape) for core, halo in halos.items()]
    all_cores, all_windows = np.array([core.box for core in cores]), np.array(windows)
    chosen, is_barred = [], np.zeros(len(cores), bool)
    for number, window in enumerate(windows):
        if not is_barred[number]:
            chosen.append(number)
            is_barred |= window.meets(all_windows)
    jobs = []
    for number, earlier in zip(chosen, patches.meeting([windows[number] for number in chosen]), strict=True):
        core, halo = cores[number], halos[cores[number]]
        wider = core.box.grown(2 * halo, shape)
        near = [cores[other] for other in np.flatnonzero(wider.meets(all_cores))]
        waiting = [other for other in near if other != core and windows[number].meets(np.array(other.box))[0]]
        jobs.append(WindowJob(repair, core, halo, waiting, earlier, _need_in(wider, near, budget) <= budget.memory))
    return sorted(jobs, key=lambda job: -job.core.failing)


def _need_in(window: Box, cores: list[Core], budget: Budget) -> int:
    def failing_inside(core: Core) -> float:
        inside = np.minimum(core.box.stop, window.stop) - np.maximum(core.box.start, window.start)
        return core.failing * float(inside.prod(dtype=float)) / core.box.nodes

    return budget.need(window.nodes, sum(map(failing_inside, cores)))


def _need(job: WindowJob, budget: Budget, cores: list[Core]) -> int:
    """It refuses a job that would exceed the whole budget."""
    need = _need_in(job.box, [job.core, *job.waiting], budget)
    if need <= budget.memory:
        return need
    at_most = budget.need(math.prod(budget.shape), sum(core.failing for core in cores))
    # Room for the halo to double twice more, around the larger core that a larger budget gives.
    grid, wider = job.repair.form.grid, job.core.box.grown(4 * job.halo, budget.shape)
    likely = min(2 * need * wider.nodes / job.box.nodes, at_most)
    middle = grid.index_of(int(np.ravel_multi_index(np.add(*job.core.box) // 2, budget.shape)))
    raise BudgetError(
        f"The cluster of folds around voxel {middle}, {coordinates(grid.points(middle))} mm, is too large for "
        f"{shown(budget.memory)} of memory. It needs at least {shown(need)}, so try --memory {shown(likely)}. No "
        f"cluster in this field can need more than {shown(at_most)}."
    )
