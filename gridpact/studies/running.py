"""A study from its first day to its files."""

import datetime as dt
from collections import Counter
from collections.abc import Callable, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field
from pathlib import Path

from agents.results import Document
from agents.site import SiteSource
from common.community import Community
from common.errors import GridpactError, InputError
from common.files import make_folder
from common.logs import log
from gridpact.studies.jobs import BadDay, ClearedDay, Method, read_job
from gridpact.studies.outputs import remove_outputs, write_outputs
from gridpact.studies.scheduler import dask_workers
from gridpact.studies.store import Store, open_store
from gridpact.studies.summary import summarise
from gridpact.studies.workers import Workers, local_workers, usable_cores

_QUEUED_A_WORKER = 3  # enough that none waits for the next day to be read
_MOST_TOLD = 10  # bad days and warnings in the log; the files have the rest


@dataclass(frozen=True)
class Study:
    community: Community
    sources: Mapping[str, SiteSource]
    first: dt.date
    last: dt.date
    method: Method = "protocol"
    contributions: bool = False

    def __post_init__(self) -> None:
        if self.last < self.first:
            raise InputError(f"the last day, {self.last}, is before the first, {self.first}; swap them")

    @property
    def days(self) -> int:
        return (self.last - self.first).days + 1


@dataclass
class Tally:
    total: int
    days: Counter[str] = field(default_factory=Counter)  # cleared, reused, bad
    changed: int = 0

    @property
    def done(self) -> int:
        return self.days.total()


def read_sources(sites: Mapping[str, Path | SiteSource]) -> dict[str, SiteSource]:
    """Read each site file once, so that an edit during a study cannot split it in two."""
    sources, problems = {}, list[str]()
    for name, site in sites.items():
        try:
            sources[name] = SiteSource.read(site) if isinstance(site, Path) else site
        except InputError as error:
            problems += error.within(name).problems
    if problems:
        raise InputError(*problems)
    return sources


def conduct(
    study: Study,
    out: Path,
    on_progress: Callable[[Tally], None],
    workers: int | None = None,
    scheduler: str | None = None,
    on_finish: Callable[[Store], None] | None = None,
) -> Document:
    """Clear what `out` does not yet hold, write the files, and return the summary."""
    if workers is not None and scheduler is not None:
        raise InputError("workers counts processes on this machine; leave it out with a scheduler")
    make_folder(out)
    with open_store(out) as store:
        with (
            local_workers(workers or usable_cores()) if scheduler is None else dask_workers(scheduler) as pool
        ):
            tally = _Run(study, store, out, on_progress).clear_all(pool)
        if tally.days["bad"] == tally.total:
            raise _nothing_cleared(store, tally.total)
        summary = summarise(store, study.community, study.first, study.last, study.method)
        write_outputs(store, summary, out)
        if on_finish:
            on_finish(store)
    for warning in summary["warnings"][:_MOST_TOLD]:
        when = f"on {warning['days']} days from" if warning["days"] > 1 else "on"
        log.warning(f"{warning['text']} ({when} {warning['first_date']})")
    changed = f" ({tally.changed} again, as their inputs or options had changed)" if tally.changed else ""
    log.info(
        f"days cleared: {tally.days['cleared']}{changed}; kept from an earlier run: {tally.days['reused']}; "
        f"bad: {tally.days['bad']}",
        **{key: tally.days[key] for key in ("cleared", "reused", "bad")},
        changed=tally.changed,
    )
    return summary


class _Run:
    def __init__(self, study: Study, store: Store, out: Path, on_progress: Callable[[Tally], None]) -> None:
        self._study, self._store, self._out, self._on_progress = study, store, out, on_progress
        self._tally = Tally(study.days)
        self._pending: dict[Future[ClearedDay | BadDay], tuple[dt.date, str, bool]] = {}

    def clear_all(self, workers: Workers) -> Tally:
        study = self._study
        for date in (study.first + dt.timedelta(days=number) for number in range(study.days)):
            try:
                job = read_job(study.community, study.sources, date, study.method, study.contributions)
            except InputError as error:
                self._bad(date, BadDay.of(error))
                continue
            fingerprint = job.fingerprint()
            if kept := self._store.reuse(date, fingerprint):
                self._count("reused")
                continue
            self._pending[workers.submit(job)] = date, fingerprint, kept is not None
            self._collect(leave=_QUEUED_A_WORKER * workers.count)
        self._collect(leave=0)
        return self._tally

    def _collect(self, leave: int) -> None:
        while len(self._pending) > leave:
            # A wait with no end would not hear Ctrl-C on Windows.
            wait(self._pending, timeout=0.5, return_when=FIRST_COMPLETED)
            for future in [each for each in self._pending if each.done()]:
                (date, fingerprint, changed), day = self._pending.pop(future), future.result()
                if isinstance(day, BadDay):
                    self._bad(date, day)
                    continue
                if not self._tally.days["cleared"]:
                    remove_outputs(self._out)  # should this run stop, they would pass for its results
                self._store.keep(date, fingerprint, day)
                self._tally.changed += changed
                self._count("cleared")

    def _bad(self, date: dt.date, day: BadDay) -> None:
        self._store.keep_bad(date, day)
        if self._tally.days["bad"] < _MOST_TOLD and self._tally.total > 1:
            log.warning(f"{date} is left out: {day.reason.splitlines()[0]}", date=str(date))
        self._count("bad")

    def _count(self, kind: str) -> None:
        self._tally.days[kind] += 1
        self._on_progress(self._tally)


def _nothing_cleared(store: Store, days: int) -> GridpactError:
    date, reason, bad_input = store.query("SELECT * FROM bad_days ORDER BY date").fetchone()
    lead = f"none of the {days} days could be cleared; on {date}:" if days > 1 else f"{date} was not cleared:"
    return InputError(lead, *reason.splitlines()) if bad_input else GridpactError(f"{lead} {reason}")
