"""Workers of an existing Dask cluster."""

import asyncio
import contextlib
from collections.abc import Iterator
from concurrent.futures import Future
from typing import Any

from agents.plan.results import Document
from common.errors import GridpactError, InputError
from gridpact.batch.jobs import BadDay, Job, release, run_job
from gridpact.batch.workers import Workers

_CONNECT_SECONDS = 10
_FIRST_WORKER_SECONDS = 60


@contextlib.contextmanager
def dask_workers(address: str) -> Iterator[Workers]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('a scheduler needs Dask; install it with pip install "gridpact[dask]"') from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise InputError(f"the scheduler {address!r} is not of the form tcp://host:8786: {error}") from None
    except OSError:
        raise GridpactError(f"no Dask scheduler answers at {address}; check that it runs there") from None
    try:
        count = _count_workers(client, address)
        executor = client.get_executor(pure=False)

        def submit(job: Job) -> Future[Document | BadDay]:
            with _cluster_failures(address):
                answer: Future[Document | BadDay] = Future()
                executor.submit(run_job, job).add_done_callback(lambda task: _pass_on(task, answer, address))
                return answer

        yield Workers(count, submit)
    finally:
        client.close()  # the scheduler then drops this client's tasks


@contextlib.contextmanager
def _cluster_failures(address: str) -> Iterator[None]:
    try:
        yield
    except (Exception, asyncio.CancelledError) as error:
        raise GridpactError(
            f"the Dask cluster at {address} failed: {type(error).__name__}: {error}. "
            "Run the study again, or the replay, to go on from where it stopped"
        ) from None


def _pass_on(task: Future[Document | BadDay], answer: Future[Document | BadDay], address: str) -> None:
    from distributed import KilledWorker

    try:
        with _cluster_failures(address):
            try:
                answer.set_result(task.result())
            except KilledWorker:
                answer.set_result(BadDay("several Dask workers died on it; see their logs"))
    except GridpactError as error:
        answer.set_exception(error)


def _count_workers(client: Any, address: str) -> int:
    def installed() -> str:  # nested, so that it travels by value to a worker that lacks gridpact
        from importlib.metadata import PackageNotFoundError, version

        try:
            return f"gridpact {version('gridpact')}"
        except PackageNotFoundError:
            return "no gridpact"

    try:
        client.wait_for_workers(1, timeout=_FIRST_WORKER_SECONDS)
    except TimeoutError:
        raise GridpactError(f"the scheduler at {address} has no workers; run dask worker {address}") from None
    with _cluster_failures(address):
        found = {"the scheduler": client.run_on_scheduler(installed)} | client.run(installed)
        count: int = sum(client.nthreads().values())
    for who, text in found.items():
        if text != f"gridpact {release()}":
            raise GridpactError(f"{who} has {text}; install gridpact {release()} on the whole Dask cluster")
    return count
