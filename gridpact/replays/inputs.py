"""A replay's two views of each day: what members knew at the gate, and what then happened."""

import contextlib
import datetime as dt
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

from agents.forecast.series import Forecaster, TooLittleHistory
from agents.forecast.sites import with_all_forecast, with_hindsight
from agents.site.assets.grid import Grid
from agents.site.days import SiteDays, with_levels_of
from agents.site.file import Site, SiteSource
from common.errors import InputError, gather, problems_in
from common.market.gates import ONE_DAY
from gridpact.batch.jobs import BadDay, Period, for_travel
from gridpact.batch.reading import read_site

_TRUSTED = (
    "weather_forecast counts as known at each gate; if it holds measured weather, the replay is too good"
)


@dataclass(frozen=True)
class RealDay:
    date: dt.date
    sites: dict[str, Site]
    warnings: list[str]


class Reader:
    """A site looks past midnight unless its file says otherwise. Reported levels count once."""

    def __init__(self, period: Period, forecaster: Forecaster | None = None) -> None:
        self.period, self._forecaster = period, forecaster
        self._sources = {name: _looking_ahead(source) for name, source in period.sources.items()}

    def real_days(self) -> Iterator[RealDay | tuple[dt.date, BadDay]]:
        for date in self.period.dates:
            warnings: list[str] = []
            try:
                sites = gather(self._sources, partial(self._real, date, warnings.append))
            except InputError as error:
                yield date, BadDay.of(error)
                continue
            self._sources = {
                name: with_levels_of(source, sites[name]) for name, source in self._sources.items()
            }
            yield RealDay(date, sites, warnings)

    def _real(self, date: dt.date, warn: Callable[[str], None], name: str) -> Site:
        community = self.period.community
        with problems_in(name):
            return for_travel(
                with_hindsight(self._sources[name]).on(community.day(date), community.currency, warn)
            )

    def expected(self, day: RealDay, *, first: bool) -> dict[str, SiteDays | None]:
        """None for a site that has too little history to plan on. Prices are known for the day alone."""

        def read(name: str) -> SiteDays | None:
            source = with_all_forecast(self._sources[name], self._forecaster)
            try:
                return read_site(
                    self.period.community,
                    name,
                    source,
                    day.date,
                    day.warnings.append,
                    first=first,
                    may_read_ahead=False,
                )
            except TooLittleHistory:
                day.warnings.append(
                    f"{source.place}: too little history to plan on, so the site keeps its factory settings"
                )
                return None

        if first:
            day.warnings.extend(
                f"{source.place}: {_TRUSTED}"
                for source in self._sources.values()
                if _has_weather(source.tables)
            )
        return gather(self._sources, read)

    def next_tariffs(self, date: dt.date) -> dict[str, Grid]:
        """Those of the day after, for a live market. Where a site's prices end, it steers without them."""
        community, tariffs = self.period.community, {}
        for name, source in self._sources.items() if community.is_live else ():
            with contextlib.suppress(InputError):
                tariffs[name] = with_hindsight(source).tariff(
                    community.day(date + ONE_DAY), community.currency, lambda _: None
                )
        return tariffs


def _looking_ahead(source: SiteSource) -> SiteSource:
    planning = source.tables.get("planning", {})
    if not isinstance(planning, Mapping):
        return source  # validation explains it
    return replace(source, tables={**source.tables, "planning": {"look_ahead": True, **planning}})


def _has_weather(node: object) -> bool:
    if isinstance(node, Mapping):
        return "weather_forecast" in node or any(map(_has_weather, node.values()))
    return isinstance(node, list) and any(map(_has_weather, node))
