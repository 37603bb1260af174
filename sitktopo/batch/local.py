"""A batch on this machine."""

from collections.abc import Generator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing

from sitktopo.batch.jobs import Job
from sitktopo.batch.processes import Processes
from sitktopo.batch.summary import Result
from sitktopo.core.machine import usable_cores, usable_memory
from sitktopo.errors import warn

# What a worker is expected to need for a brain at 1 mm.
WORKER_BYTES = 2 << 30


def share_cores(cores: int, subjects: int, workers: int | None, threads: int | None) -> tuple[int, int]:
    """Workers and threads, whose product is within the cores. Workers come first, since files are read on one."""
    if (workers or 1) * (threads or 1) > cores:
        warn(f"There are only {cores} cores, so fewer workers or threads are used than were asked for.")
    workers = workers or min(cores // (threads or 1), usable_memory() // WORKER_BYTES)
    workers = max(min(workers, subjects, cores), 1)
    return workers, min(threads or cores, cores // workers)


class Team:
    """Processes that last from one set of jobs to the next."""

    def __init__(self, workers: int, threads: int) -> None:
        self._processes, self._threads = Processes(), threads
        self._pool = ThreadPoolExecutor(workers, "sitktopo-batch")

    def run(self, jobs: Mapping[int, Job]) -> Generator[tuple[int, Result], None, None]:
        numbers = {self._pool.submit(self._processes.run, job, self._threads): number for number, job in jobs.items()}
        for future in as_completed(numbers):
            yield numbers[future], future.result()

    def close(self) -> None:
        self._processes.close()
        self._pool.shutdown(cancel_futures=True)


def run_locally(
    jobs: Mapping[int, Job], workers: int | None, threads: int | None
) -> Generator[tuple[int, Result], None, None]:
    with closing(Team(*share_cores(usable_cores(), len(jobs), workers, threads))) as team:
        yield from team.run(jobs)
