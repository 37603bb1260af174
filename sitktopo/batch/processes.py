"""Subjects run in processes of their own, so that one that crashes or exhausts memory takes no other with it.

A process lives only as long as its standard input is open, so none outlasts a driver or worker that is killed.
Unlike multiprocessing, this works inside Dask's workers, and doesn't import the user's script again.
"""

import json
import os
import pickle
import queue
import subprocess
import sys
import threading
import weakref
from contextlib import suppress

from sitktopo.batch.jobs import Job
from sitktopo.batch.summary import Result

START = f"import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); from {__name__} import serve; serve()"
# Libraries print too, so a reply is marked.
REPLY = b"sitktopo result: "
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
IDLE_SECONDS, TRIES = 60, 2


class Processes:
    """As many as there are threads that call `run` at once."""

    def __init__(self) -> None:
        self._lock, self._closed = threading.Lock(), False
        self._all: weakref.WeakSet[subprocess.Popen[bytes]] = weakref.WeakSet()
        self._idle: list[subprocess.Popen[bytes]] = []

    def run(self, job: Job, threads: int) -> Result:
        for _ in range(TRIES):
            process = self._take()
            if result := _ask(process, job, threads):
                self._idle.append(process)
                return result
            self._discard(process)
        return Result.failed(
            f"Its process died twice, last with status {process.returncode}. The usual cause is too little memory: "
            "use fewer workers."
        )

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for process in self._all:
                process.kill()
            while self._idle:
                self._discard(self._idle.pop())

    def _take(self) -> subprocess.Popen[bytes]:
        with self._lock:
            if self._closed:
                raise InterruptedError
            while self._idle:
                if (process := self._idle.pop()).poll() is None:
                    return process
                self._discard(process)
            environment = {**os.environ, **ONE_THREAD, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
            process = subprocess.Popen(
                [sys.executable, "-P", "-c", START], stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment
            )
            self._all.add(process)
            return process

    def _discard(self, process: subprocess.Popen[bytes]) -> None:
        with suppress(OSError), process:
            process.kill()


def _ask(process: subprocess.Popen[bytes], job: Job, threads: int) -> Result | None:
    assert process.stdin and process.stdout
    with suppress(OSError):
        process.stdin.write(pickle.dumps((job, threads)))
        process.stdin.flush()
        for line in process.stdout:
            if line.startswith(REPLY) and line.endswith(b"\n"):
                return Result(*json.loads(line.removeprefix(REPLY)))
    return None


def serve() -> None:
    """The process's own side."""
    jobs: queue.SimpleQueue[tuple[Job, int]] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                jobs.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    with suppress(queue.Empty, BrokenPipeError):
        while True:
            job, threads = jobs.get(timeout=IDLE_SECONDS)
            try:
                result = job.carry_out(threads)
            except Exception as error:
                result = Result.failed(f"An unexpected {type(error).__name__} was raised: {error}")
            sys.stdout.buffer.write(b"\n" + REPLY + json.dumps(result).encode() + b"\n")
            sys.stdout.buffer.flush()
    os._exit(0)
