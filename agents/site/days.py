"""A site's day with its neighbours in time, as its files and forecasts give them."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from agents.forecast.sites import with_forecasts
from agents.series import SeriesContext
from agents.site.assets.base import DayTable
from agents.site.file import ASSET_KINDS, Site, SiteSource
from common.errors import InputError
from common.market.community import Community
from common.market.gates import gate
from common.market.slots import Day

_Table = TypeVar("_Table", bound=DayTable)


@dataclass(frozen=True)
class SiteDays:
    """The other days are there only for a site that chooses a level at midnight."""

    place: str
    today: Site
    tomorrow: Site | None = None
    yesterday: Site | None = None  # joined to the days before it, if a vehicle has stayed since then
    days_before: int = 1
    beyond: tuple[Site, ...] = ()  # the days after tomorrow for which a vehicle stays

    @property
    def ahead(self) -> list[Site]:
        return [] if self.tomorrow is None else [self.tomorrow, *self.beyond]

    @property
    def is_amid_a_long_stay(self) -> bool:
        return self.days_before > 1 or bool(self.beyond)

    def with_sites(self, change: Callable[[Site], Site]) -> "SiteDays":
        return replace(
            self,
            today=change(self.today),
            tomorrow=self.tomorrow and change(self.tomorrow),
            yesterday=self.yesterday and change(self.yesterday),
            beyond=tuple(map(change, self.beyond)),
        )


def read_days(
    source: SiteSource,
    community: Community,
    day: Day,
    warn: Callable[[str], None],
    *,
    may_read_ahead: bool = True,
    guess_start: bool = True,
) -> SiteDays:
    """Where the files do not reach the other days, or may not be read that far, today's values stand in."""
    cut_off, currency = gate(community, day.date), community.currency

    def read(site: SiteSource, other: Day, warn: Callable[[str], None]) -> Site:
        context = SeriesContext(
            other, site.folder, currency, warn, None if other is day else day, may_read_ahead
        )
        return with_forecasts(site, context, cut_off).on(
            other, currency, warn, context.stand_in, may_read_ahead
        )

    today = read(source, day, warn)
    days = SiteDays(source.place, today)
    if not any(asset.chooses_midnight(today.planning.look_ahead) for _, asset in today.assets()):
        return days
    source = with_levels_of(source, today)
    before, after = map(max, zip(*(asset.days_around(day) for _, asset in today.assets()), strict=True))
    try:
        days = replace(days, tomorrow=read(source, day.shifted(1), lambda _: None))
        later = range(2, after + 1)
        days = replace(days, beyond=tuple(read(source, day.shifted(each), lambda _: None) for each in later))
    except InputError as error:
        warn(f"{error.problems[0]}; so it cannot look past midnight")
    if guess_start and today.vehicles:
        with contextlib.suppress(InputError):
            as_today = with_forecasts(
                source, SeriesContext(day, source.folder, currency, lambda _: None), cut_off
            )
            past = [
                as_today.on(day.shifted(each), currency, lambda _: None, day, False)
                for each in range(-before, 0)
            ]
            days = replace(days, yesterday=joined(past), days_before=before)
    return days


def with_levels_of(source: SiteSource, site: Site) -> SiteSource:
    """The source with each reported level as the number that it was for this site."""
    tables = dict(source.tables)
    for kind, asset_kind in ASSET_KINDS.items():
        if (key := asset_kind.start_key) and kind in tables:
            tables[kind] = [
                {**entry, key: float(getattr(asset, key))} if isinstance(entry.get(key), Mapping) else entry
                for entry, asset in zip(tables[kind], getattr(site, kind), strict=True)
            ]
    return replace(source, tables=tables)


def joined(sites: Sequence[Site]) -> Site:
    """Days in a row as one long one. All but the series are the first day's."""
    lists = {
        kind: tuple(map(_joined, zip(*(getattr(site, kind) for site in sites), strict=True)))
        for kind in ASSET_KINDS
    }
    return sites[0].model_copy(update=lists | {"grid": _joined([site.grid for site in sites])})


def _joined(tables: Sequence[_Table]) -> _Table:
    keys = [key for key, value in tables[0] if isinstance(value, np.ndarray)]
    return tables[0].model_copy(
        update={key: np.concatenate([getattr(each, key) for each in tables]) for key in keys}
    )
