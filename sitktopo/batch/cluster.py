"""A batch on a dask.distributed cluster, whose workers see the same files as the driver."""

import hashlib
import itertools
import socket
import time
from collections.abc import Generator, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import Timeout

from sitktopo.batch.jobs import PRIVATE, Job
from sitktopo.batch.processes import Processes
from sitktopo.batch.summary import Result
from sitktopo.blocks.cluster import completed, connected
from sitktopo.core.machine import allowed_cores, usable_cores
from sitktopo.errors import BAD_INPUT
from sitktopo.io.staging import locked

# Each of Dask's workers keeps its own, from one subject to the next.
_processes = Processes()


def run_on_cluster(
    jobs: Mapping[int, Job], cluster: Any, threads: int | None, wait: float | None
) -> Generator[tuple[int, Result], None, None]:
    """`cluster` is a `distributed.Client`, or a scheduler's address."""
    with connected(cluster) as client:
        futures = client.map(attend, list(jobs.values()), threads=threads or 1, pure=False, key=_keys(jobs))
        numbers = list(jobs)
        with closing(completed(client, futures, wait)) as outcomes:
            for position, outcome in outcomes:
                yield numbers[position], _result_of(outcome)


def attend(job: Job, threads: int) -> Result:
    """What a worker runs."""
    host = socket.gethostname()
    if not (job.folder / PRIVATE).is_dir():
        return Result.failed(f"The worker on {host} can't see {job.folder}. Use a shared file system.", BAD_INPUT)
    cores = usable_cores()
    threads = min(threads, cores)
    team = hashlib.sha256(repr((host, allowed_cores())).encode()).hexdigest()[:12]
    with _seat(job.folder / PRIVATE / f"cores-{team}", cores // threads):
        return _processes.run(job, threads)


@contextmanager
def _seat(prefix: Path, count: int) -> Iterator[None]:
    """Workers that share cores also share these seats, however many threads Dask gave each."""
    with ExitStack() as stack:
        for attempt in itertools.count(1):
            with suppress(Timeout):
                stack.enter_context(locked(prefix.with_name(f"{prefix.name}-{attempt % count}.lock"), 0))
                break
            if attempt % count == 0:
                time.sleep(0.1)
        yield


def _keys(jobs: Mapping[int, Job]) -> list[str]:
    """They show on Dask's dashboard, and must not be taken for another batch's."""
    batch = f"{time.time_ns():x}"
    return [f"sitktopo-{batch}-{job.stem}" for job in jobs.values()]


def _result_of(future: Any) -> Result:
    try:
        return future.result()
    except (Exception, CancelledError) as error:
        return Result.failed(f"The cluster could not run it, so run the batch again. {type(error).__name__}: {error}")
