"""A series that names a feed: its source, then its fallback, then a forecast."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from agents.feeds import store
from agents.feeds.days import Days, Effort, days_of
from agents.feeds.own import AnyUrl, HomeAssistant
from agents.feeds.prices import Awattar, EnergiDataService, EnergyCharts, Entsoe, Octopus
from agents.feeds.source import Source
from agents.feeds.weather import ForecastSolar, OpenMeteo
from agents.forecast.series import Subject, TooLittleHistory
from agents.series.formats.grid import Integers
from agents.series.resolving import by_the_clock, factor_of, recorded, resolve
from agents.series.spec import (
    Fetched,
    FileSeries,
    Quantity,
    Samples,
    Series,
    SeriesContext,
    as_series,
    file_series,
)
from agents.series.timeline import known_means, slot_means
from agents.series.times.zones import DAY, moment_at
from common.errors import InputError, problems_in
from common.market.slots import Day, Vector, zone
from common.system.tomlfile import nearest, validate

SOURCES: dict[str, type[Source]] = {
    kind.name: kind
    for kind in (
        Entsoe,
        EnergyCharts,
        EnergiDataService,
        Awattar,
        Octopus,
        OpenMeteo,
        ForecastSolar,
        HomeAssistant,
        AnyUrl,
    )
}
_READER_KEYS = FileSeries.model_fields.keys() - {"file", "typical_year"}
_LEARNING_DAYS = 56  # a forecast's history: four weeks of features, and four to learn from
_UNHURRIED, _AT_ONCE, _FROM_CACHE = Effort(), Effort(wait_seconds=0), Effort(may_ask=False)


@dataclass(frozen=True, eq=False)
class Feed(Fetched):
    source: Source
    keys: FileSeries  # how its replies are read, scaled and added to
    fallback: Series | None
    written: Mapping[str, Any] = field(repr=False)

    def values(self, quantity: Quantity | None, context: SeriesContext) -> Vector:
        if context.stand_in:
            return self._or_another_days(quantity, context, context.stand_in)
        with problems_in(self.source.label):
            values, story = self._first_known(quantity, context, _UNHURRIED)
            if (missing := np.isnan(values)).any():
                values = np.where(missing, self._forecast(quantity, context, story), values)
                story += f"; a forecast stands in for {_slots(context.day, missing)}"
        if story:
            context.warn(f"{self.source.label}: {story}")
        return values

    def recorded(self, quantity: Quantity | None, context: SeriesContext, edges: Integers) -> Vector:
        clock = zone(context.day.timezone)
        first, last = (moment_at(clock, edge).date() for edge in (edges[0], edges[-1] - 1))
        with problems_in(self.source.label):
            self.source.check(quantity)
            days = days_of(self.source, self.keys, quantity, context, (first, last), _UNHURRIED)
            values = known_means(days.timeline, edges) * self._factor(days, quantity, context)
            values += recorded(self.keys.add, quantity, context, edges)
            if days.failure:
                context.warn(f"{self.source.label}: {days.failure}; its history is what was fetched before")
            if self.fallback is not None and np.isnan(values).any():
                with contextlib.suppress(InputError):
                    values = np.where(
                        np.isnan(values), recorded(self.fallback, quantity, context, edges), values
                    )
        return values

    def own(self, quantity: Quantity | None, context: SeriesContext, effort: Effort) -> tuple[Vector, Days]:
        """This source's values, with NaN for the slots that it lacks."""
        day = context.day
        self.source.check(quantity)
        days = days_of(self.source, self.keys, quantity, context, (day.date, day.date), effort)
        values = known_means(days.timeline, day.edges, least_share=1)
        with contextlib.suppress(InputError):
            if len(days.timeline.starts):
                values = slot_means(days.timeline, day, self.keys.fill_gaps_minutes, context.warn)
        with problems_in("add"):
            added = resolve(self.keys.add, quantity, context)
        return values * self._factor(days, quantity, context) + added, days

    def _factor(self, days: Days, quantity: Quantity | None, context: SeriesContext) -> float:
        for text in days.account.warnings:
            context.warn(f"{self.source.label}: {text}")
        return factor_of(self.keys, days.account, quantity, context.currency)

    def _first_known(
        self, quantity: Quantity | None, context: SeriesContext, effort: Effort
    ) -> tuple[Vector, str]:
        """Each slot from the first source that has it, and what to tell the user."""
        values, days = self.own(quantity, context, effort)
        missing = np.isnan(values)
        story = _story(days, context.day, missing)
        if self.fallback is None or not missing.any():
            return values, story
        try:
            if isinstance(self.fallback, Feed):
                name = self.fallback.source.label
                others, more = self.fallback._first_known(quantity, context, effort)
            else:
                name, more, others = "its fallback", "", resolve(self.fallback, quantity, context)
        except InputError as error:
            return values, f"{story}; its fallback fails too: {error}"
        if (served := missing & ~np.isnan(others)).any() and not more:
            story += f"; {name} serves for {_slots(context.day, served)}"
        return np.where(missing, others, values), story + f"; next, {name}: {more}" * bool(more)

    def _or_another_days(self, quantity: Quantity | None, context: SeriesContext, other: Day) -> Vector:
        """A look past midnight is worth one call, but no wait and no forecast."""
        values = np.full(context.day.slots, np.nan)
        link: object = self if context.may_read_ahead else None
        while isinstance(link, Feed) and np.isnan(values).any():
            found = link.own(quantity, context, _AT_ONCE if link is self else _FROM_CACHE)[0]
            values, link = np.where(np.isnan(values), found, values), link.fallback
        if not np.isnan(values).any():
            return values
        then = replace(context, day=other, stand_in=None)
        bare = self.values(quantity, then) - resolve(self.keys.add, quantity, then)
        standing_in = by_the_clock(bare, other, context.day) + resolve(self.keys.add, quantity, context)
        return np.where(np.isnan(values), standing_in, values)

    def _forecast(self, quantity: Quantity | None, context: SeriesContext, story: str) -> Vector:
        day, quiet = context.day, replace(context, warn=lambda _: None)
        if day.edges[-1] <= store.now():  # bills and replays rest on it
            raise InputError(
                f"{story}; a day that is over is never forecast, so try later or give a fallback"
            )
        step = 60 * day.slot_minutes
        edges = np.arange(day.edges[0] - _LEARNING_DAYS * DAY, day.edges[0] + 1, step)
        # What is added is known for the day, so only the rest is forecast.
        past = self.recorded(quantity, quiet, edges) - recorded(self.keys.add, quantity, quiet, edges)
        history = Samples(edges[:-1].tolist(), past.tolist(), step_seconds=step)
        routine = (quantity or self.source.measures) is Quantity.PRICE
        try:
            values = Subject(history, Quantity.PLAIN, routine).forecast(quiet, day.edges[0] - 1).values
        except TooLittleHistory:
            raise InputError(
                f"{story}; there is no history yet to forecast from, so give a fallback"
            ) from None
        return np.clip(values, np.nanmin(past), np.nanmax(past)) + resolve(self.keys.add, quantity, context)


def _slots(day: Day, which: Any) -> str:
    count, first = int(which.sum()), day.label(int(which.argmax()))
    return "the whole day" if which.all() else f"{count} slot{'s' * (count > 1)} from {first}"


def _story(days: Days, day: Day, missing: Any) -> str:
    record = days.records.get(day.date)
    if days.failure and record and record.values:
        when = moment_at(zone(day.timezone), int(record.fetched_at))
        return f"{days.failure}; what it gave on {when:%Y-%m-%d at %H:%M} is used"
    if days.failure or not missing.any():
        return days.failure
    what = str(day.date) if missing.all() else f"{_slots(day, missing)} on {day.date}"
    if record and record.fault:
        return f"it has no value for {what} (in its reply, {record.fault})"
    is_ahead = day.edges[int(missing.argmax())] > store.now()
    return f"it has not published {what} yet" if is_ahead else f"it has no value for {what}"


def feed_of(table: Mapping[str, Any]) -> Feed:
    """A ValueError says what is wrong in the user's terms. Nothing is fetched."""
    name = table["feed"]
    if not isinstance(name, str) or name not in SOURCES:
        if isinstance(name, str) and "/" in name:
            raise ValueError('for an address, write feed = "url", url = "https://..."')
        raise ValueError(f"there is no feed {name!r:.40}; {nearest(str(name), SOURCES)}")
    keys = {key: table[key] for key in table if key in _READER_KEYS}
    own = {key: table[key] for key in table if key not in _READER_KEYS | {"feed", "fallback"}}
    try:
        source = validate(SOURCES[name], own, name)
    except InputError as error:
        raise ValueError(str(error)) from None
    reading, fallback = file_series({"file": source.label, **keys}), table.get("fallback")
    if isinstance(fallback, Mapping) and fallback.keys() & {"feed", "file"}:
        # It stands for the same raw series, so the same markup applies.
        inherited = ("scale", "add", "exchange_rate") if "feed" in fallback else ("scale", "add")
        fallback = {key: table[key] for key in inherited if key in table} | dict(fallback)
    try:
        return Feed(source, reading, None if fallback is None else as_series(fallback), table)
    except ValueError as error:
        raise ValueError(f"fallback: {error}") from None


def feed_tables(node: object, key: str = "") -> Iterator[tuple[str, Mapping[str, Any]]]:
    """Each table of a site file that names a feed, under the key of the series that it serves."""
    if isinstance(node, Mapping):
        if is_feed := isinstance(node.get("feed"), str):
            yield key, node
        for name, inner in node.items():
            if not (is_feed and name == "fallback"):
                yield from feed_tables(inner, key if name in ("add", "value") else name)
    elif isinstance(node, list | tuple):
        for inner in node:
            yield from feed_tables(inner, key)
