"""Handing jobs to workers in an order that keeps every chain of days whole."""

import datetime as dt
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeAlias

from agents.plan.results import Document
from common.errors import GridpactError, InputError, trying_to
from common.system.files import make_folder
from common.system.logs import log
from gridpact.batch.jobs import BadDay, Job
from gridpact.batch.scheduler import dask_workers
from gridpact.batch.store import Store
from gridpact.batch.workers import Workers, local_workers, usable_cores

MOST_TOLD = 10  # bad days and warnings in the log; the files have the rest
_QUEUED_A_WORKER = 3  # enough that none waits for the next day to be read
_MOST_AHEAD = dt.timedelta(days=14)  # of the slowest track: inputs that tracks share are held meanwhile

# A day's job, or why its inputs could not be read.
Step: TypeAlias = Job | tuple[dt.date, BadDay]


@dataclass
class Track:
    """One way through the days. `take` gets each result, new or kept from an earlier run."""

    name: str
    steps: Iterator[Step]
    take: Callable[[Job, Document], None]
    upcoming: Step | None = None
    carry: Document = field(default_factory=dict)
    running: int = 0
    days: int = 0  # done

    @property
    def next_date(self) -> dt.date:
        if self.upcoming is None:
            return dt.date.max
        return self.upcoming.date if isinstance(self.upcoming, Job) else self.upcoming[0]


@dataclass
class Tally:
    """`days` counts the first track's, as cleared, reused or bad."""

    total: int
    days: Counter[str] = field(default_factory=Counter)
    changed: int = 0
    done: int = 0  # by every track


@dataclass(frozen=True)
class Options:
    out: Path
    on_progress: Callable[[Tally], None]
    workers: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.workers is not None and self.scheduler is not None:
            raise InputError("workers counts processes on this machine; leave it out with a scheduler")
        make_folder(self.out)


def for_two_tracks(steps: Iterator[Step]) -> tuple[Iterator[Step], Iterator[Step]]:
    """A step is let go once both have had it. `itertools.tee` would hold on to 57 days at a time."""
    queues = deque[Step](), deque[Step]()

    def follow(mine: deque[Step]) -> Iterator[Step]:
        while True:
            if not mine:
                if (step := next(steps, None)) is None:
                    return
                for queue in queues:
                    queue.append(step)
            yield mine.popleft()

    return follow(queues[0]), follow(queues[1])


def work_through(
    tracks: Sequence[Track], days: int, store: Store, options: Options, outputs: Sequence[str]
) -> Tally:
    """Earlier tracks go first. `outputs` are the files that would pass for this run's, should it stop."""
    local = options.scheduler is None
    with (
        local_workers(options.workers or usable_cores())
        if local
        else dask_workers(str(options.scheduler)) as workers
    ):
        tally = _Run(tracks, days, store, options, outputs).finish(workers)
    if store.query("SELECT count(*) FROM bad_days").fetchone()[0] == days:
        date, reason, bad_input = store.query("SELECT * FROM bad_days ORDER BY date").fetchone()
        lead = (
            f"none of the {days} days could be cleared; on {date}:"
            if days > 1
            else f"{date} was not cleared:"
        )
        raise InputError(lead, *reason.splitlines()) if bad_input else GridpactError(f"{lead} {reason}")
    return tally


def log_outcome(tally: Tally, warnings: Sequence[Document]) -> None:
    for warning in warnings[:MOST_TOLD]:
        when = f"on {warning['days']} days from" if warning["days"] > 1 else "on"
        log.warning(f"{warning['text']} ({when} {warning['first_date']})")
    changed = f" ({tally.changed} again, as their inputs or options had changed)" if tally.changed else ""
    log.info(
        f"days cleared: {tally.days['cleared']}{changed}; kept from an earlier run: {tally.days['reused']}; "
        f"bad: {tally.days['bad']}",
        **{key: tally.days[key] for key in ("cleared", "reused", "bad")},
        changed=tally.changed,
    )


class _Run:
    def __init__(
        self, tracks: Sequence[Track], days: int, store: Store, options: Options, outputs: Sequence[str]
    ) -> None:
        self._tracks, self._store, self._options, self._outdated = tracks, store, options, list(outputs)
        self._tally = Tally(days)
        self._pending: dict[Future[Document | BadDay], tuple[Track, Job, str, bool]] = {}

    def finish(self, workers: Workers) -> Tally:
        for each in self._tracks:
            each.upcoming = next(each.steps, None)
        while self._pending or any(track.upcoming for track in self._tracks):
            self._collect()
            if track := next((each for each in self._tracks if self._may_go_on(each, workers)), None):
                self._begin(track, workers)
                track.upcoming = next(track.steps, None)  # read while the worker is busy
            elif self._pending:
                # A wait with no end would not hear Ctrl-C on Windows.
                wait(self._pending, timeout=0.5, return_when=FIRST_COMPLETED)
        return self._tally

    def _may_go_on(self, track: Track, workers: Workers) -> bool:
        if (
            track.upcoming is None
            or track.next_date - min(each.next_date for each in self._tracks) > _MOST_AHEAD
        ):
            return False
        if isinstance(track.upcoming, Job) and track.upcoming.chained:
            return not track.running and len(self._pending) < workers.count
        return len(self._pending) <= _QUEUED_A_WORKER * workers.count

    def _begin(self, track: Track, workers: Workers) -> None:
        if isinstance(track.upcoming, tuple):
            self._bad(track, track.upcoming[0], 1, track.upcoming[1])
            return
        assert track.upcoming is not None
        job = replace(track.upcoming, carry=track.carry)
        fingerprint, kept = job.fingerprint(), self._store.kept(track.name, job.date)
        if kept and kept[0] == fingerprint:
            self._take(track, job, kept[1], "reused")
        else:
            track.running += 1
            self._pending[workers.submit(job)] = track, job, fingerprint, kept is not None

    def _collect(self) -> None:
        for future in [each for each in self._pending if each.done()]:
            (track, job, fingerprint, changed), result = self._pending.pop(future), future.result()
            track.running -= 1
            if isinstance(result, BadDay):
                self._bad(track, job.date, job.days, result)
                continue
            while self._outdated:
                with trying_to(f"replace {(path := self._options.out / self._outdated.pop())}"):
                    path.unlink(missing_ok=True)
            self._tally.changed += changed and track is self._tracks[0]
            self._take(track, job, self._store.keep(track.name, job.date, fingerprint, result), "cleared")

    def _take(self, track: Track, job: Job, result: Document, kind: str) -> None:
        if job.chained:
            track.carry = result["carry"]
        self._store.note_warnings(job.date, [*job.warnings, *result["warnings"]])
        track.take(job, result)
        self._count(track, job.days, kind)

    def _bad(self, track: Track, first: dt.date, days: int, day: BadDay) -> None:
        for date in (first + dt.timedelta(days=number) for number in range(days)):
            news = self._store.keep_bad(date, day)
            if (
                news
                and self._tally.total > 1
                and self._store.query("SELECT count(*) FROM bad_days").fetchone()[0] <= MOST_TOLD
            ):
                log.warning(f"{date} is left out: {day.reason.splitlines()[0]}", date=str(date))
        self._count(track, days, "bad")

    def _count(self, track: Track, days: int, kind: str) -> None:
        track.days += days
        if track is self._tracks[0]:
            self._tally.days[kind] += days
        self._tally.done = min(each.days for each in self._tracks)
        self._options.on_progress(self._tally)
