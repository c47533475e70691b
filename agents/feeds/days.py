"""One source's days: from the cache while they are fresh, and otherwise fetched and read."""

import datetime as dt
import hashlib
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from agents.feeds import store
from agents.feeds.source import RETRY_SECONDS, Busy, Client, Page, Request, Source
from agents.feeds.store import Record
from agents.feeds.web import FeedFailure
from agents.series.formats.files import table_of
from agents.series.reading import Account, Reading, read_table
from agents.series.spec import APPLIED_AFTER_READING, FileSeries, Quantity, SeriesContext, file_series
from agents.series.timeline import Timeline, known_means
from agents.series.times.zones import DAY, HOUR, moment_at
from agents.series.values.units import Unit
from common.errors import InputError
from common.market.gates import ONE_DAY
from common.market.slots import Day, zone

_OLD_GAP_SECONDS = 6 * HOUR  # between asking again for a day that was over, and still not whole
_FINEST_SECONDS = 300  # of any slot; a chatty sensor is kept no finer
_LOOK_SECONDS = 1.0
_DAYS_UNASKED = 7  # as far as a forecast that takes no dates may reach


@dataclass(frozen=True)
class Effort:
    """How hard to try."""

    may_ask: bool = True
    wait_seconds: float = 65.0  # for a rate limit; the shortest that binds is a call a minute
    ahead_seconds: float = 0.0  # also renew what will go stale this soon


# Not on disk: whoever mends a fault and starts again wants a new try.
_failures: dict[tuple[str, int, bool], tuple[float, str]] = {}


@dataclass(frozen=True)
class Days:
    records: dict[dt.date, Record]
    failure: str  # why they could not be brought up to date

    @property
    def account(self) -> Account:
        kept = [record.account for record in self.records.values() if record.values]
        unit = kept and kept[-1]["unit"]
        return Account(
            column=kept[-1]["column"] if kept else "",
            unit=Unit(**unit | {"currencies": frozenset(unit["currencies"])}) if unit else None,
            high_price=max((each["high_price"] for each in kept), default=0.0),
            warnings=list(dict.fromkeys(text for each in kept for text in each["warnings"])),
        )

    @property
    def timeline(self) -> Timeline:
        records = [self.records[date] for date in sorted(self.records)]
        starts = np.array([start for record in records for start in record.starts], np.int64)
        ends = np.array([end for record in records for end in record.ends], np.int64)
        values = np.array([value for record in records for value in record.values], np.float64)
        return Timeline(starts, ends, values, np.arange(len(starts)), str, lambda a, b: "", has_keys=False)


def days_of(
    source: Source,
    keys: FileSeries,
    quantity: Quantity | None,
    context: SeriesContext,
    dates: tuple[dt.date, dt.date],
    effort: Effort,
) -> Days:
    currency = None if keys.exchange_rate else context.currency
    first, last = (_day(date, context.day.timezone) for date in dates)
    whole = Request(first, last, quantity or source.measures, currency, keys)
    name, waited = _name(source, whole), 0.0
    records = store.read(name, *dates)
    while effort.may_ask and (request := _next_request(source, whole, records, effort)):
        try:
            fetched = _fetch_unless_failing(source, request, name, context.folder, effort)
        except FeedFailure as failure:
            return Days(records, str(failure))
        except Busy as busy:
            if waited + busy.seconds > effort.wait_seconds:
                minutes = math.ceil(busy.seconds / 60)
                return Days(records, f"its rate limit allows no call for another {minutes} min")
            store.sleep(pause := min(busy.seconds, _LOOK_SECONDS))
            waited += pause
            records |= store.read(name, *dates)
            continue
        held = store.read(name, min(fetched), max(fetched))
        # An answer with less in it, as from an outage or a recorder that has purged, erases nothing.
        for date, record in fetched.items():
            if date in held and held[date].seconds > record.seconds:
                fetched[date] = replace(held[date], asked_at=record.asked_at)
        store.write(name, fetched)
        records |= {date: record for date, record in fetched.items() if dates[0] <= date <= dates[1]}
        whole, waited = replace(whole, first=request.last.shifted(1)), 0.0
    return Days(records, "")


def _day(date: dt.date, timezone: str) -> Day:
    return Day(date, timezone, 15).shifted(0)  # quarter-hours fill every zone's day


def _name(source: Source, request: Request) -> str:
    """A hash, since a URL may hold a secret."""
    parts = (
        source.name,
        source.model_dump_json(exclude={"token"}),
        request.keys.model_dump_json(exclude=APPLIED_AFTER_READING, exclude_defaults=True),
        request.quantity,
        request.currency == "DKK",
        request.first.timezone,
    )
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _is_fresh(source: Source, day: Day, record: Record, ahead_seconds: float) -> bool:
    is_whole, was_over = record.seconds == day.edges[-1] - day.edges[0], record.asked_at - day.edges[-1]
    if is_whole and (was_over > 0 or not source.is_revised):
        return True
    lasts = _OLD_GAP_SECONDS if was_over > DAY else source.refresh_seconds
    return 0 <= store.now() - record.asked_at < lasts - ahead_seconds


def _next_request(
    source: Source, whole: Request, held: dict[dt.date, Record], effort: Effort
) -> Request | None:
    for day in map(whole.first.shifted, range((whole.last.date - whole.first.date).days + 1)):
        if day.date not in held or not _is_fresh(source, day, held[day.date], effort.ahead_seconds):
            # Whoever wants one past day is likely replaying, and wants the following ones next.
            yesterday = moment_at(zone(day.timezone), int(store.now())).date() - ONE_DAY
            days = min((max(whole.last.date, yesterday) - day.date).days + 1, source.days_a_call())
            return replace(whole, first=day, last=day.shifted(days - 1))
    return None


def _fetch_unless_failing(
    source: Source, request: Request, name: str, folder: Path, effort: Effort
) -> dict[dt.date, Record]:
    """A dead provider costs one timeout, and not one for each time that the site is read."""
    token = source.token.read(folder) if source.token else ""
    # A look past the next midnight may be refused merely for its date, which says nothing of other days.
    key, is_aside = (name, hash(token)), not effort.wait_seconds
    for kind in {False, is_aside}:
        failed_at, failure = _failures.get((*key, kind), (-math.inf, ""))
        if 0 <= store.now() - failed_at < RETRY_SECONDS - effort.ahead_seconds:
            raise FeedFailure(failure)
    client = Client(source, token, effort.wait_seconds)
    try:
        readings = [reading for page in source.pages(client, request) if (reading := _read(page, request))]
        return _by_day(readings, request, client)
    except InputError as error:
        failure = client.hidden(str(error))
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError):
        failure = "its reply is not laid out as expected"
    _failures[*key, is_aside] = store.now(), failure
    raise FeedFailure(failure)


def _read(page: Page, request: Request) -> Reading | None:
    own = request.keys.model_dump(exclude_unset=True, exclude=APPLIED_AFTER_READING)
    keys = file_series({"file": "reply", **page.keys, **own})
    table = table_of(page.body, keys)
    for name, wanted in page.only.items() if not keys.where else ():
        cells = table.rows.column(table.find(name, ""))
        table = replace(table, rows=table.rows.take(np.isin(cells, [text.encode() for text in wanted])))
    return read_table(table, keys, request.quantity, request.first.timezone) if len(table.rows) else None


def _by_day(readings: list[Reading], request: Request, client: Client) -> dict[dt.date, Record]:
    """Each day that was asked for, and the whole days that came unasked after them."""
    at, records = store.now(), {}
    asked = (request.last.date - request.first.date).days + 1
    for number, day in enumerate(map(request.first.shifted, range(asked + _DAYS_UNASKED))):
        parts = [_record(reading, day, at, client) for reading in readings]
        record = max(parts, key=lambda part: part.seconds, default=Record(at, at, [], [], [], {}))
        if number < asked or record.seconds == day.edges[-1] - day.edges[0]:
            records[day.date] = record
    return records


def _record(reading: Reading, day: Day, at: float, client: Client) -> Record:
    timeline, account, (opens, closes) = reading.timeline, reading.account, day.edges[[0, -1]]
    rows = np.arange(np.searchsorted(timeline.ends, opens, "right"), np.searchsorted(timeline.starts, closes))
    faulty = rows[~np.isfinite(timeline.values[rows])]
    fault = client.hidden(timeline.explain(int(timeline.sources[faulty[0]]))) if len(faulty) else ""
    starts, ends = np.maximum(timeline.starts[rows], opens), np.minimum(timeline.ends[rows], closes)
    values = timeline.values[rows]
    if len(rows) > (closes - opens) // _FINEST_SECONDS:
        edges = np.arange(opens, closes + 1, _FINEST_SECONDS)
        fine = replace(timeline, starts=starts, ends=ends, values=values, typical=False)
        starts, ends, values = edges[:-1], edges[1:], known_means(fine, edges)
    sound = np.isfinite(values)
    caveats = [each.text for each in timeline.caveats if each.start < closes and each.end > opens]
    kept: dict[str, Any] = {
        "column": account.column,
        "unit": account.unit and vars(account.unit) | {"currencies": sorted(account.unit.currencies)},
        "high_price": account.high_price,
        "warnings": [client.hidden(text) for text in account.warnings + caveats],
    }
    return Record(at, at, starts[sound].tolist(), ends[sound].tolist(), values[sound].tolist(), kept, fault)
