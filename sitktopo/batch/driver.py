"""A whole batch: plan it, hand out its subjects, and keep its summary."""

import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

from sitktopo.batch.jobs import PRIVATE, RECORDS, SubjectJob
from sitktopo.batch.local import run_locally
from sitktopo.batch.names import file_stem
from sitktopo.batch.plan import SUMMARY, Plan
from sitktopo.batch.summary import BatchReport, Result, Table
from sitktopo.errors import BAD_INPUT, DOUBTED, InputError, warn
from sitktopo.filters.common.parameters import number_from, optional, whole_number
from sitktopo.io.signals import held_signals, tidy_termination
from sitktopo.io.staging import write_whole
from sitktopo.toolkits.types import FilePath

SECONDS_BETWEEN_SUMMARIES = 10


def RunBatch(
    command: str,
    subjects: FilePath | Iterable[FilePath | Mapping[str, Any]],
    output: FilePath,
    *,
    client: Any = None,
    wait: float | None = None,
    workers: int | None = None,
    threads: int | None = None,
    save: Iterable[str] = (),
    format: str | None = None,
    redo: bool = False,
    strict: bool = False,
    progress: Callable[[dict[str, Any], int, int], object] | None = None,
    **options: Any,
) -> BatchReport:
    """Run a command for each subject. A subject that fails stops no other, and a rerun skips what is done.

    Args:
        command: "check", "correct", "register", "apply" or "invert".
        subjects: A manifest, a list of files, or one dict of columns for each subject.
        output: The folder for the results.
        client: A `distributed.Client`, or its scheduler's address. By default the batch runs on this machine.
        wait: For how many seconds a cluster may have no workers. The default is 60, or a day if the client's own
            cluster has asked for some.
        workers: How many subjects run at once on this machine. The default is one for each core.
        threads: The threads for each subject. The default is the cores left over, or one on a cluster.
        save: Further outputs, named as the command's options, such as "warped" or "plot". By default there are none.
        format: The extension of the fields written, or of the images for "apply". By default a file keeps its own.
        redo: Whether to run the subjects that are done as well. The default is False.
        strict: Whether a registration that is in doubt gives the exit status 3. The default is False.
        progress: A function that is given each finished row, the number finished and the total.
        **options: The command's own options, as in `min_jacobian=0.1`.

    Returns:
        A `BatchReport`.
    """
    for name, count in (("workers", workers), ("threads", threads)):
        optional(whole_number(1))(name, count)
    optional(number_from(0))("wait", wait)
    if client is not None and workers:
        raise InputError("A cluster has its own workers. Give a scheduler or a number of workers, not both.")
    plan = Plan(command, Path(output), options, [save] if isinstance(save, str) else save, format)
    planned = plan.subjects(subjects)
    table, folder = Table(command, planned), plan.folder
    if table.notes:
        warn(f"These columns mean nothing to {command}, and are only copied to the summary: {', '.join(table.notes)}.")
    _make(folder)
    jobs = {
        number: SubjectJob(subject.task, folder, f"{file_stem(subject.name)}_{command}", subject.namesake, redo)
        for number, subject in enumerate(planned)
        if subject.task
    }
    if client is None:
        results = run_locally(jobs, workers, threads)
    else:
        from sitktopo.batch.cluster import run_on_cluster

        results = run_on_cluster(jobs, client, threads, wait)
    faults = [(number, Result.failed(each.fault, BAD_INPUT)) for number, each in enumerate(planned) if not each.task]
    done, written = 0, time.monotonic()

    def tidy() -> None:
        with held_signals():
            for job in jobs.values():
                job.discard_unfinished()
            if done:
                _write_summary(table, folder)

    with tidy_termination(), ExitStack() as stack:
        stack.callback(tidy)
        with closing(results):
            for number, result in (pair for source in (faults, results) for pair in source):
                table.results[number], done = result, done + 1
                if progress:
                    progress(table.row(number), done, len(planned))
                if time.monotonic() - written > SECONDS_BETWEEN_SUMMARIES:
                    # A spreadsheet may hold it open for now.
                    with suppress(InputError):
                        _write_summary(table, folder)
                    written = time.monotonic()
    # A failure matters more than a doubt, though its number is lower.
    status = max(each.exit_status for each in table.results)
    doubted = strict and any(each.figures.get("doubts") for each in table.results)
    return BatchReport(command, folder / SUMMARY, table.rows(), status or DOUBTED * doubted)


def _make(folder: Path) -> None:
    try:
        for name in (RECORDS, PRIVATE):
            (folder / name).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Can't make the folder {folder}: {error.strerror}. Choose another.") from error


def _write_summary(table: Table, folder: Path) -> None:
    try:
        write_whole(folder / SUMMARY, table.write)
    except InputError as error:
        raise InputError(f"{str(error).rstrip('.')}. Mend that, and rerun: it skips what is done.") from error
