"""What a member settles on. It stays at home, and only its hash is signed."""

from typing import Literal

import numpy as np

from common.market.metering import MeterBid
from common.market.slots import Vector
from common.protocol.records import Amount, Hash, Record, fingerprint
from common.protocol.settlement import MeteredDay, SettlementTerms


class Readings(Record):
    format: Literal[1] = 1
    member: str
    date: str
    salt: Hash  # keeps the house from guessing the readings behind their hash
    meter_kw: list[Amount | None]  # the net inflow; None where there is no reading
    buy_price: list[Amount]
    sell_price: list[Amount]
    peak_price_per_kw: Amount | list[Amount] = 0.0  # by slot, if it has windows

    def digest(self) -> str:
        return fingerprint("gridpact readings 1", self.model_dump())

    @property
    def are_whole(self) -> bool:
        return None not in self.meter_kw

    @property
    def known_kw(self) -> Vector:
        """A slot without a reading shares nothing."""
        return np.array([kw or 0.0 for kw in self.meter_kw])

    def bid(self, metered: MeteredDay) -> MeterBid:
        limit_kw = metered.community.by_name[self.member].trade_limit_kw
        prices = np.array(self.buy_price), np.array(self.sell_price)
        return MeterBid.of(self.known_kw, *prices, limit_kw, metered.rates, metered.scale)


def shared_kw(metered: MeteredDay, terms: SettlementTerms, name: str, readings: Readings | None) -> Vector:
    """What a settlement counts a member as taking. `readings` are those that its line commits to, if any."""
    if readings is None:
        return metered.shared_without_meter_kw(name, bool(terms.members))
    price = metered.scale.steps(terms.clearing_prices)
    return readings.bid(metered).shared_kw(price, np.array(terms.share))
