"""What is due to others on energy that members share: fees, levies, premiums and VAT."""

import datetime as dt
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, PlainSerializer, PlainValidator

from common.market.slots import Vector
from common.system.tomlfile import LARGEST_NUMBER, Table

_MINUTES_A_DAY = 24 * 60


def _by_clock(value: object) -> tuple[float, ...]:
    values = value.tolist() if isinstance(value, np.ndarray) else value
    values = values if isinstance(values, list | tuple) else [values]
    for each in values:
        if isinstance(each, bool) or not isinstance(each, int | float) or not abs(each) <= LARGEST_NUMBER:
            raise ValueError(
                f"{each!r:.60} is not a number. Every member needs the same values, so they cannot come "
                "from a file: give a number, or a list by time of day"
            )
    return tuple(map(float, values))


# A day from 00:00 by the clock, cut into as many equal parts as there are values.
ByClock = Annotated[tuple[float, ...], PlainValidator(_by_clock), PlainSerializer(list)]


def by_slot(values: tuple[float, ...], starts: Sequence[dt.datetime]) -> Vector:
    minutes = np.array([60 * start.hour + start.minute for start in starts])
    return np.asarray(np.array(values)[minutes * len(values) // _MINUTES_A_DAY])


def length_problems(name: str, table: Table, slot_minutes: int) -> list[str]:
    slots = _MINUTES_A_DAY // slot_minutes
    or_by_slot = f", or {slots} by slot" * (slots != 24)
    return [
        f"{name}.{key} has {len(values)} values; give one, or 24 by clock hour{or_by_slot}"
        for key, values in table
        if isinstance(values, tuple) and len(values) not in (1, 24, slots)
    ]


class Charges(Table):
    buyer_per_kwh: ByClock = (0.0,)
    seller_per_kwh: ByClock = (0.0,)
    vat_percent: Annotated[float, Field(strict=True, ge=0, le=100)] = 0.0
    vat_price_per_kwh: ByClock | None = None  # what invoices state for the energy, if not the clearing price

    def problems(self, slot_minutes: int) -> list[str]:
        found = length_problems("charges", self, slot_minutes)
        if 0 < self.vat_percent < 1:
            found.append(f"charges.vat_percent is {self.vat_percent:g}; write 20 for 20%")
        return found

    def rates(self, starts: Sequence[dt.datetime], fee_per_kwh: float = 0.0) -> "Rates":
        """Buyer and seller each bear half of the fee."""
        buyer, seller = (
            by_slot(each, starts) + fee_per_kwh / 2 for each in (self.buyer_per_kwh, self.seller_per_kwh)
        )
        vat_price = None if self.vat_price_per_kwh is None else by_slot(self.vat_price_per_kwh, starts)
        return Rates(buyer, seller, self.vat_percent / 100, vat_price)


@dataclass(frozen=True)
class Rates:
    """Per kWh in each slot of a day. A negative one is a premium."""

    buyer: Vector
    seller: Vector
    vat_share: float
    vat_price: Vector | None = None

    @property
    def pay_a_premium(self) -> NDArray[np.bool_]:
        """The slots in which merely passing energy on would earn money."""
        return self.buyer + self.seller < 0

    def vat_per_kwh(self, prices: Vector) -> Vector:
        """The buyer pays it on the price and on its own charge, as far as they are above zero."""
        base = prices if self.vat_price is None else np.broadcast_to(self.vat_price, prices.shape)
        return self.vat_share * np.maximum(base + self.buyer, 0.0)

    def fees(self, shared_kw: Vector, hours: float) -> float:
        return hours * math.fsum(np.where(shared_kw > 0, self.buyer, -self.seller) * shared_kw)

    def vat(self, shared_kw: Vector, prices: Vector, hours: float) -> float:
        return hours * math.fsum(self.vat_per_kwh(prices) * np.maximum(shared_kw, 0.0))

    def highest_bid(self, buy_price: Vector) -> Vector:
        """The price at which shared energy costs a buyer as much as the grid's."""
        if self.vat_price is not None:
            return buy_price - self.buyer - self.vat_per_kwh(self.vat_price)
        return np.minimum(buy_price / (1 + self.vat_share), buy_price) - self.buyer

    def lowest_ask(self, sell_price: Vector) -> Vector:
        return sell_price + self.seller
