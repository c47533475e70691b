"""The live prices that a party has heard: a count and a sum for each slot, in one small file a day."""

from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from common.errors import GridpactError
from common.market.community import Community
from common.market.gates import local_time
from common.market.slots import Day, Vector
from common.protocol.records import Amount, Record
from common.protocol.ticks import slot_start
from common.system.files import write_json
from common.system.logs import log
from common.system.settlements import load_record

LIVE_PRICES_FILE = "live-prices.json"


class SlotPrices(Record):
    start: int  # epoch seconds
    ticks: Annotated[int, Field(ge=1, lt=2**31)]
    total: Amount


class LivePrices(Record):
    format: Literal[1] = 1
    last_tick: int = 0
    slots: list[SlotPrices] = Field(default_factory=list)

    def by_slot(self, day: Day) -> tuple[Vector, Vector]:
        """How many ticks had a price, and their mean, which is NaN where none had."""
        ticks, totals = np.zeros(day.slots), np.zeros(day.slots)
        for each in self.slots:
            if 0 <= (slot := int(np.searchsorted(day.edges, each.start, "right")) - 1) < day.slots:
                ticks[slot] += each.ticks
                totals[slot] += each.total
        return ticks, np.divide(totals, ticks, out=np.full(day.slots, np.nan), where=ticks > 0)


def load_live_prices(state: Path, date: str) -> LivePrices | None:
    path = state / date / LIVE_PRICES_FILE
    return load_record(LivePrices, path) if path.exists() else None


class PriceLog:
    """A full disk never stops the steering: what could not be written goes out with the next price."""

    def __init__(self, state: Path) -> None:
        self._state, self._date, self._prices = state, "", LivePrices()
        self._is_failing = False

    def add(self, community: Community, tick: int, price_per_kwh: float) -> None:
        if (date := local_time(community, tick).date().isoformat()) != self._date:
            self._date, self._prices = date, self._stored(date)
        if tick <= self._prices.last_tick:
            return  # the clock has gone back
        slots, start = list(self._prices.slots), slot_start(community, tick)
        ticks, total = 1, price_per_kwh
        if slots and slots[-1].start == start:
            before = slots.pop()
            ticks, total = before.ticks + 1, before.total + price_per_kwh
        self._prices = LivePrices(
            last_tick=tick, slots=[*slots, SlotPrices(start=start, ticks=ticks, total=total)]
        )
        try:
            write_json(self._state / date / LIVE_PRICES_FILE, self._prices.model_dump())
            self._is_failing = False
        except GridpactError as error:
            if not self._is_failing:
                log.error(f"{error}; the live prices are kept in memory until the day ends")
            self._is_failing = True

    def _stored(self, date: str) -> LivePrices:
        try:
            return load_live_prices(self._state, date) or LivePrices()
        except GridpactError as error:
            log.error(f"{error}; counting that day's live prices from now")
            return LivePrices()
