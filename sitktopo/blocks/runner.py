"""Running jobs on blocks, in this process's threads or on a Dask cluster. Only their small results come back."""

import secrets
import statistics
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from concurrent.futures import wait as wait_for
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sitktopo.blocks.cluster import completed
from sitktopo.core.machine import release_freed_memory
from sitktopo.core.workers import Workers
from sitktopo.errors import AbortedError, TopologyError
from sitktopo.io.containers.zarr_nodes import is_dask_array
from sitktopo.io.stores import Excerpt

Read = Callable[[], NDArray[Any]]
Progress = Callable[[float], None]


class Job(NamedTuple):
    """`work` gets a function that reads the excerpt. It may be run twice, and takes `need` bytes."""

    work: Callable[[Read, Workers], Any]
    excerpt: Any
    need: int


@dataclass(frozen=True)
class Runner:
    """`client` is a connected one, or None. `checkpoint` raises to stop the run."""

    memory: int
    threads: int
    client: Any
    wait: float | None
    checkpoint: Callable[[], None]

    def run(self, jobs: Sequence[Job], progress: Progress = lambda share: None) -> list[Any]:
        """The results, in the jobs' order."""
        return self._on_cluster(jobs, progress) if self.client else self._here(jobs, progress)

    def _here(self, jobs: Sequence[Job], progress: Progress) -> list[Any]:
        at_once = min(self.threads, len(jobs), max(self.memory // statistics.median_high(job.need for job in jobs), 1))
        stopped, results = threading.Event(), []

        def checkpoint() -> None:
            if stopped.is_set():
                raise AbortedError("The run was stopped.")

        pool, own_threads = ThreadPoolExecutor(at_once, "sitktopo-block"), self.threads // at_once
        try:
            for future in [pool.submit(attend, *job, self.memory, own_threads, checkpoint) for job in jobs]:
                self.checkpoint()
                while not wait_for([future], timeout=0.2).done:
                    self.checkpoint()
                results.append(future.result())
                progress(len(results) / len(jobs))
        finally:
            stopped.set()
            pool.shutdown(cancel_futures=True)
        return results

    def _on_cluster(self, jobs: Sequence[Job], progress: Progress) -> list[Any]:
        import dask

        # Dask computes an excerpt of its own arrays first, on a worker. It is not to look into the rest.
        run, calls = secrets.token_hex(6), []
        for number, (work, excerpt, need) in enumerate(jobs):
            call = dask.delayed(partial(attend, work, need=need, memory=self.memory), name=f"attend-{run}-{number}")
            excerpt = (
                excerpt if is_dask_array(excerpt) else dask.delayed(excerpt, f"excerpt-{run}-{number}", traverse=False)
            )
            calls.append(call(excerpt, dask_key_name=f"sitktopo-{run}-{number}"))
        futures, results = self.client.compute(calls), {}
        with closing(completed(self.client, futures, self.wait, self.checkpoint)) as outcomes:
            for number, outcome in outcomes:
                results[number] = _result_of(outcome)
                progress(len(results) / len(jobs))
        return [results[number] for number in range(len(jobs))]


def attend(
    work: Callable[[Read, Workers], Any],
    excerpt: Any,
    need: int,
    memory: int,
    threads: int = 1,
    checkpoint: Callable[[], None] = lambda: None,
) -> Any:
    """What a worker runs."""
    with _gate.admitting(need, memory), Workers(threads, checkpoint) as workers:
        checkpoint()
        result = work(partial(_values_of, excerpt), workers)
        release_freed_memory()
    return result


def _values_of(excerpt: Any) -> NDArray[Any]:
    if isinstance(excerpt, Excerpt):
        return excerpt.read()
    # A copy, since a job may write on it, and Dask may hand out the user's own memory.
    return np.array(excerpt.compute(scheduler="synchronous") if is_dask_array(excerpt) else excerpt, order="C")


class _Gate:
    """It keeps the jobs of one process within the budget, however many threads offer to run them."""

    def __init__(self) -> None:
        self._taken, self._changed = 0, threading.Condition()

    @contextmanager
    def admitting(self, need: int, memory: int) -> Iterator[None]:
        with self._changed:
            self._changed.wait_for(lambda: not self._taken or self._taken + need <= memory)
            self._taken += need
        try:
            yield
        finally:
            with self._changed:
                self._taken -= need
                self._changed.notify_all()


_gate = _Gate()


def _result_of(future: Any) -> Any:
    try:
        return future.result()
    except (TopologyError, MemoryError):
        raise
    except (Exception, CancelledError) as error:
        raise TopologyError(
            f"The cluster could not finish a block ({type(error).__name__}: {error}). Run this again: it keeps what "
            "is done."
        ) from error
