"""Who does a template's jobs: this process, several of their own, or a Dask cluster."""

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import Any

from sitktopo.batch.jobs import Job
from sitktopo.batch.local import Team, share_cores
from sitktopo.batch.summary import Result
from sitktopo.core.machine import usable_cores
from sitktopo.errors import BAD_INPUT, CorrectionError, InputError
from sitktopo.template.jobs import ScanJob

Runner = Callable[[Mapping[int, Job]], Generator[tuple[int, Result], None, None]]
Progress = Callable[[str, int, int], object]


class Crew:
    def __init__(self, runner: Runner, progress: Progress | None) -> None:
        self._runner, self._progress = runner, progress or (lambda *_: None)

    def do(self, title: str, jobs: Sequence[ScanJob]) -> None:
        """Those that are not done. A mean needs them all, so the first that fails ends the run."""
        left = {number: job for number, job in enumerate(jobs) if not job.record.exists()}
        if not left:
            return
        with closing(self._runner(left)) as results:
            for done, (number, result) in enumerate(results, len(jobs) - len(left) + 1):
                if result.status == "failed":
                    kind = InputError if result.exit_status == BAD_INPUT else CorrectionError
                    raise kind(f"The step '{title}' failed at {jobs[number].member.title}. {result.message}")
                self._progress(title, done, len(jobs))


@contextmanager
def runner_for(
    count: int, client: Any, wait: float | None, workers: int | None, threads: int | None
) -> Iterator[Runner]:
    with ExitStack() as stack:
        if client is not None:
            from sitktopo.batch.cluster import run_on_cluster
            from sitktopo.blocks.cluster import connected

            yield partial(run_on_cluster, cluster=stack.enter_context(connected(client)), threads=threads, wait=wait)
            return
        workers, threads = share_cores(usable_cores(), count, workers, threads)
        if workers > 1:
            yield stack.enter_context(closing(Team(workers, threads))).run
        else:
            yield lambda jobs: ((number, job.carry_out(threads)) for number, job in jobs.items())
