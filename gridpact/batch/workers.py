"""Worker processes on this machine.

They are fresh interpreters fed through pipes. `multiprocessing` would either fork a caller that may
have threads, or run the caller's script again in every worker.
"""

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import NoReturn

from agents.plan.results import Document
from common.errors import GridpactError
from common.system.logs import configure_logs
from gridpact.batch.jobs import BadDay, Job, run_job

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_START = """
import sys
sys.path[:] = sys.argv[1:]
from gridpact.shadowing import claim_packages
claim_packages()
from gridpact.batch.workers import serve
serve()
"""


@dataclass(frozen=True)
class Workers:
    count: int
    submit: Callable[[Job], Future[Document | BadDay]]


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def local_workers(count: int) -> Iterator[Workers]:
    processes = _Processes()
    threads = ThreadPoolExecutor(count)
    try:
        yield Workers(count, lambda job: threads.submit(processes.clear, job))
    finally:
        processes.kill()
        threads.shutdown(cancel_futures=True)
        processes.reap()


class _Processes:
    """A process for each thread that asks, started when it is first needed and again if it dies."""

    def __init__(self) -> None:
        self._by_thread: dict[int, subprocess.Popen[bytes]] = {}
        self._lock = threading.Lock()
        self._killed = False

    def clear(self, job: Job) -> Document | BadDay:
        process = self._own()
        assert process.stdin and process.stdout
        try:
            pickle.dump(job, process.stdin)
            process.stdin.flush()
            answer: Document | BadDay = pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            with self._lock:
                del self._by_thread[threading.get_ident()]
            _reap(process)
            return BadDay(
                f"its worker process ended with status {process.returncode}; "
                "if memory ran out, run it again with fewer workers"
            )
        return answer

    def _own(self) -> subprocess.Popen[bytes]:
        with self._lock:
            if self._killed:
                raise GridpactError("the run has stopped")
            if threading.get_ident() not in self._by_thread:
                self._by_thread[threading.get_ident()] = _start()
            return self._by_thread[threading.get_ident()]

    def kill(self) -> None:
        with self._lock:
            self._killed = True
            for process in self._by_thread.values():
                process.kill()

    def reap(self) -> None:
        for process in self._by_thread.values():
            _reap(process)


def _start() -> subprocess.Popen[bytes]:
    try:
        return subprocess.Popen(
            [sys.executable, "-P", "-c", _START, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD,
            # Out of the reach of Ctrl-C, which OSQP would take for the end of a solve.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
    except OSError as error:
        raise GridpactError(f"cannot start a worker process: {error.strerror}; try fewer workers") from None


def _reap(process: subprocess.Popen[bytes]) -> None:
    with contextlib.suppress(BrokenPipeError), process:
        process.kill()
    process.wait()


def serve() -> NoReturn:
    """A worker's life. It ends the moment its parent does, even in the middle of a day."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # solvers print
    configure_logs()
    jobs: queue.SimpleQueue[Job] = queue.SimpleQueue()

    def listen() -> None:
        try:
            with os.fdopen(os.dup(0), "rb") as requests:
                while True:
                    jobs.put(pickle.load(requests))
        finally:
            os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    with contextlib.suppress(BrokenPipeError):
        while True:
            pickle.dump(run_job(jobs.get()), answers)
            answers.flush()
    os._exit(1)
