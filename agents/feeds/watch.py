"""Asking a site's feeds ahead of time, so that neither the gate nor the live market waits for a provider."""

import math
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from agents.feeds.days import Effort
from agents.feeds.series import Feed, feed_of, feed_tables
from agents.feeds.source import RETRY_SECONDS
from agents.series import Quantity, SeriesContext
from agents.series.spec import quantity_of
from agents.site.file import SiteSource
from common.errors import InputError
from common.market.community import Community
from common.market.gates import gate, next_date
from common.market.slots import Day
from common.system.logs import log

_OPENS_SECONDS = 3600.0  # before the gate; day-ahead auctions publish about an hour before the usual one
_NEAR_SECONDS = 180.0  # before the gate: time for a last try, a fallback and a forecast's history
_ROUND_SECONDS = 60.0
_MOST_OF_A_DAY = 0.75  # where the auction's day is not the community's, the last hours come a day later
_ROUTINE = Effort(ahead_seconds=2 * _ROUND_SECONDS)
_LAST_TRY = Effort(ahead_seconds=RETRY_SECONDS - _ROUND_SECONDS)


class FeedWatch:
    """From an hour before the gate until the day begins. It works in a thread, and only fills the cache."""

    def __init__(self, site: Path | SiteSource) -> None:
        self._site = site
        self._thread: threading.Thread | None = None
        self._began_at, self._was_near = -math.inf, False
        self._said: dict[str, str] = {}

    def step(self, community: Community, now: float) -> None:
        date = next_date(community, now)
        left = gate(community, date) - now
        is_near = left <= _NEAR_SECONDS
        is_due = abs(now - self._began_at) >= _ROUND_SECONDS or is_near != self._was_near
        if left <= _OPENS_SECONDS and is_due and not self.is_busy:
            effort = _LAST_TRY if is_near and not self._was_near else _ROUTINE
            self._began_at, self._was_near = now, is_near
            work = (community.day(date), community.currency, effort, is_near)
            self._thread = threading.Thread(target=self._round, args=work, daemon=True)
            self._thread.start()

    @property
    def is_busy(self) -> bool:
        return bool(self._thread and self._thread.is_alive())

    def _round(self, day: Day, currency: str, effort: Effort, is_near: bool) -> None:
        try:
            site = SiteSource.read(self._site) if isinstance(self._site, Path) else self._site
        except InputError:
            return  # planning says what is wrong
        context = SeriesContext(day, site.folder, currency, lambda _: None)
        for key, table in feed_tables(site.tables):
            if quantity := quantity_of(key):  # a history has no values for tomorrow
                try:
                    self._ask(feed_of(table), quantity, context, effort, is_near)
                except (InputError, ValueError):
                    continue

    def _ask(
        self, feed: Feed, quantity: Quantity, context: SeriesContext, effort: Effort, is_near: bool
    ) -> None:
        values, days = feed.own(quantity, context, effort)
        label, date = feed.source.label, context.day.date
        news = days.failure or (f"has {date}" if _is_out(values) else f"has not published {date} yet")
        if self._said.get(label) != news:
            self._said[label] = news
            if days.failure:
                log.warning(f"{label}: {news}")
            else:
                log.info(f"{label} {news}")
        if not np.isnan(values).any():
            return
        # Prices that are merely late are worth waiting for. A failure is not.
        if (days.failure or is_near) and isinstance(feed.fallback, Feed):
            self._ask(feed.fallback, quantity, context, effort, is_near)
        if is_near:
            feed.values(quantity, context)


def _is_out(values: Any) -> bool:
    return bool(np.isfinite(values).mean() >= _MOST_OF_A_DAY)


def awaits_prices(tables: Mapping[str, Any], context: SeriesContext) -> bool:
    """Whether a feed of `[grid]` would have to forecast most of the day. Only the cache is asked."""
    for key, table in feed_tables(tables.get("grid")):
        try:
            link: object = feed_of(table)
        except ValueError:
            continue  # reading the site says what is wrong
        while isinstance(link, Feed):
            if _is_out(link.own(quantity_of(key), context, Effort(may_ask=False))[0]):
                break
            link = link.fallback
        else:
            return True
    return False
