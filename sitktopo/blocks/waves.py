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
from sitktopo.io.stores import FieldStore


class Patches(NamedTuple):
    """In the order in which they were made, with the windows that they lie in. `obstacle` is the rim's, if any."""

    names: list[str]
    windows: list[Box]
    obstacle: str | None = None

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
        jobs, done = _next_wave(repair, halos, patches), len(cores) - len(halos)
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
            patches = patches._replace(obstacle=patches.obstacle or attempt.obstacle or None)
    return patches


def _next_wave(repair: Repair, halos: dict[Core, int], patches: Patches) -> list[WindowJob]:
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
        waiting = [cores[other] for other in np.flatnonzero(windows[number].meets(all_cores)) if other != number]
        jobs.append(WindowJob(repair, cores[number], halos[cores[number]], waiting, earlier))
    return sorted(jobs, key=lambda job: -job.core.failing)


def _need(job: WindowJob, budget: Budget, cores: list[Core]) -> int:
    """It refuses a job that would exceed the whole budget."""
    box = job.box

    def share_inside(core: Core) -> float:
        inside = np.minimum(core.box.stop, box.stop) - np.maximum(core.box.start, box.start)
        return float(inside.prod(dtype=float) / core.box.nodes)

    need = budget.need(box.nodes, job.core.failing + sum(core.failing * share_inside(core) for core in job.waiting))
    if need <= budget.memory:
        return need
    grid, neighbours = job.repair.form.grid, [job.core, *job.waiting]
    cluster = Box.around([core.box for core in neighbours]).grown(2 * job.halo, budget.shape)
    likely = max(budget.need(cluster.nodes, sum(core.failing for core in neighbours)), need)
    at_most = budget.need(math.prod(budget.shape), sum(core.failing for core in cores))
    middle = grid.index_of(int(np.ravel_multi_index(np.add(*job.core.box) // 2, budget.shape)))
    raise BudgetError(
        f"The cluster of folds around voxel {middle}, {coordinates(grid.points(middle))} mm, is too large for "
        f"{shown(budget.memory)} of memory. It needs at least {shown(need)}, so try --memory {shown(likely)}. No "
        f"cluster in this field can need more than {shown(at_most)}."
    )
