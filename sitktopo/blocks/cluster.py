"""Reaching a dask.distributed cluster, and waiting on it no longer than it has workers."""

import queue
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from sitktopo.errors import InputError, warn

# In seconds. A cluster that has asked a job queue for workers may have to wait its turn.
USUAL_WAIT, QUEUED_WAIT = 60.0, 86400.0
SECONDS_BETWEEN_LOOKS = 0.5


@contextmanager
def connected(client: Any) -> Iterator[Any]:
    """From a `distributed.Client`, or a scheduler's address."""
    try:
        import distributed
    except ImportError as error:
        raise InputError("A scheduler needs dask.distributed. Install sitktopo with its `dask` extra.") from error
    with ExitStack() as stack:
        if isinstance(client, str):
            try:
                client = stack.enter_context(distributed.Client(client, set_as_default=False))
            except (OSError, ValueError, ImportError) as error:
                raise InputError(f"Can't reach a Dask scheduler at {client}: {error}") from error
        if not isinstance(client, distributed.Client) or client.status != "running":
            raise InputError("The client must be a running distributed.Client, or a scheduler's address.")
        yield client


def completed(
    client: Any, futures: Sequence[Any], wait: float | None, checkpoint: Callable[[], None] = lambda: None
) -> Generator[tuple[int, Future[Any]], None, None]:
    """Each future's number as it ends, with its outcome, which is then in this process.

    It raises once the cluster has had no worker for `wait` seconds.
    """
    ended: queue.SimpleQueue[int | None] = queue.SimpleQueue()
    fetched: queue.SimpleQueue[tuple[int, Future[Any]]] = queue.SimpleQueue()
    for number, future in enumerate(futures):
        future.add_done_callback(lambda _, number=number: ended.put(number))

    def fetch() -> None:
        # A result that went with its worker is computed anew, and Dask waits for that without any limit.
        for number in iter(ended.get, None):
            outcome: Future[Any] = Future()
            try:
                outcome.set_result(futures[number].result())
            except BaseException as error:
                outcome.set_exception(error)
            fetched.put((number, outcome))

    threading.Thread(target=fetch, name="sitktopo-fetch", daemon=True).start()
    left, idle_since, has_warned = len(futures), None, False
    try:
        while left:
            checkpoint()
            try:
                arrival = fetched.get(timeout=SECONDS_BETWEEN_LOOKS)
            except queue.Empty:
                idle_since = None if _has_workers(client) else idle_since or time.monotonic()
            else:
                left, idle_since = left - 1, None
                yield arrival
            if idle_since is None:
                continue
            limit = wait if wait is not None else QUEUED_WAIT if _expects_workers(client) else USUAL_WAIT
            if time.monotonic() - idle_since >= limit:
                raise InputError(
                    f"The scheduler has had no workers for {limit:g} seconds. Start some, or give them longer with "
                    "--wait, and run this again: it keeps what is done."
                )
            if not has_warned:
                has_warned = True
                warn(f"The scheduler has no workers. The run waits {limit:g} seconds for them.")
    finally:
        ended.put(None)
        with suppress(Exception):
            client.cancel(list(futures))


def _has_workers(client: Any) -> bool:
    with suppress(Exception):
        return bool(client.nthreads())
    return False


def _expects_workers(client: Any) -> bool:
    """A local cluster has no queue to wait in, and still plans for a worker that has gone."""
    from distributed import LocalCluster

    return not isinstance(client.cluster, LocalCluster) and bool(getattr(client.cluster, "plan", None))
