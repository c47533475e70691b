"""Holding a settlement's prices against the live prices that a member heard."""

import numpy as np

from common.market.community import Community
from common.market.metering import PriceScale
from common.market.slots import Day
from common.protocol.settlement import SettlementTerms
from common.system.live_prices import LivePrices

_ROUNDING_STEPS = 2  # the house rounds each tick's price, and then their mean
_MOST_TOLD = 6  # slots


def unheard_prices(community: Community, terms: SettlementTerms, heard: LivePrices) -> str | None:
    """What is wrong, if anything. Only a slot in which the member heard every tick can be checked."""
    day = Day.recorded(terms.date, community.timezone, community.slot_minutes, terms.slots)
    scale, paid = PriceScale(community.market.typical_price_per_kwh), np.array(terms.price_per_kwh)
    ticks, means = heard.by_slot(day)
    is_whole = ticks * community.market.live_seconds == 60 * community.slot_minutes
    wrong = np.flatnonzero(is_whole & (np.abs(scale.steps(means) - scale.steps(paid)) > _ROUNDING_STEPS))
    if not wrong.size:
        return None
    told = (f"{day.label(slot)}: {paid[slot]:.6g} against {means[slot]:.6g}" for slot in wrong[:_MOST_TOLD])
    return (
        f"the settlement's prices are not the live prices that this member heard, in {wrong.size} of "
        f"{day.slots} slots ({'; '.join(told)}); ask the house's operator whether it lost some"
    )
