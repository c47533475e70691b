"""What a site expects of today and tomorrow: the past days' markets, laid on the tariffs that it knows."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from agents.site.assets.bidder import Prospect
from agents.site.assets.grid import Grid
from agents.site.file import Site
from agents.steer.memory import Memory, scenarios
from common.market.slots import Day, Vector

_SOFTNESS = 0.05  # of the typical price: it makes a device's curve continuous, and costs next to nothing
_NARROWEST_SPREAD = 0.1  # of the typical price: a place needs a spread, even under net metering


@lru_cache(maxsize=8)
def clock_slots(day: Day) -> NDArray[np.int64]:
    """Each slot's number on a day without a change of the clocks."""
    return np.array([(60 * start.hour + start.minute) // day.slot_minutes for start in day.starts])


def like_today(day: Day, today: Site) -> Site:
    """Stands in for a tomorrow that is not known: each of its slots is like today's at that time."""
    alike = np.minimum(
        np.searchsorted(np.maximum.accumulate(clock_slots(day)), clock_slots(day.shifted(1))), day.slots - 1
    )

    def series_of(table: object) -> dict[str, Vector]:
        return {key: value[alike] for key, value in vars(table).items() if isinstance(value, np.ndarray)}

    again = today.with_assets(lambda _, asset: asset.model_copy(update=series_of(asset)))
    return again.with_grid(**series_of(today.grid))


def spread(grid: Grid, typical_price: float) -> Vector:
    return np.maximum(grid.buy_price - grid.sell_price, _NARROWEST_SPREAD * typical_price)


def prospect(
    span: Day,
    grid: Grid,
    rest_kw: Vector,
    clipped_kw: Vector,
    storage_kwh: float,
    memory: Memory,
    typical_price: float,
) -> Prospect:
    """Until it has lived through a slot, a site expects the community to be like its own forecast."""
    slots, buy_price = clock_slots(span), grid.buy_price
    places = scenarios(memory.places, slots, (rest_kw >= 0).astype(float))
    prices = grid.sell_price + places * spread(grid, typical_price)
    # Plants give way before a surplus costs money, and where it cannot pass an inverter or leave the site.
    can_leave = (-rest_kw < grid.most_out_kw) & (clipped_kw == 0)
    surplus_price = np.minimum(np.maximum(grid.sell_price, 0.0) * can_leave, buy_price)
    rests = scenarios(memory.rest_kw_per_kwh, slots, rest_kw / (storage_kwh or 1.0))
    # Where neighbours pay more than its tariff asks, or the reverse, a battery can take turns with the two.
    alike = prices[np.arange(len(rests)) % len(prices)]
    cheap_price = np.maximum(alike, np.minimum(buy_price, 0.0))
    return Prospect(
        span,
        np.minimum(prices, buy_price),
        np.minimum(surplus_price, (surplus_price + cheap_price) / 2),
        np.maximum(buy_price, (buy_price + alike) / 2),
        rests,
        _SOFTNESS * typical_price,
    )
