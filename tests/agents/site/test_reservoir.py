"""A store's worth, against a search over every level and every move."""

import numpy as np
import pytest

from agents.site.assets.bidder import Moment
from agents.site.assets.reservoir import Costs, Reservoir, Worth

SLOTS, CAPACITY_KWH, POWER_KW, EFFICIENCY, WEAR = 12, 10.0, 3.0, 0.9, 0.01


def searched_cost(costs, last_worth):
    """By level at the first slot's end, the least expected cost of the others."""
    levels = np.linspace(0, CAPACITY_KWH, 401)
    change = levels[None, :] - levels[:, None]
    draw_kw = np.where(change > 0, change / EFFICIENCY, change * EFFICIENCY)
    to_come = -last_worth * levels
    for slot in range(SLOTS - 1, 0, -1):
        best = []
        for low, high, kink_kw in zip(
            costs.low[:, slot], costs.high[:, slot], costs.kink_kw[:, slot], strict=True
        ):
            now = np.maximum(low * (draw_kw - kink_kw), high * (draw_kw - kink_kw)) + WEAR * np.abs(draw_kw)
            best.append(np.where(np.abs(draw_kw) <= POWER_KW, now + to_come, np.inf).min(axis=1))
        to_come = np.mean(best, axis=0)
    return levels, to_come


@pytest.mark.parametrize("seed", range(4))
def test_a_stores_bid_is_what_a_search_finds_its_energy_to_be_worth(seed):
    random, every = np.random.default_rng(seed), np.ones(SLOTS)
    low = random.uniform(0.0, 0.2, (6, SLOTS))
    costs = Costs(low, low + random.uniform(0.0, 0.4, low.shape), random.uniform(-4, 4, low.shape))
    store = Reservoir(
        slot_hours=1.0,
        kept=1.0,
        drift=0 * every,
        filling=EFFICIENCY * every,
        emptying=every / EFFICIENCY,
        least_kw=-POWER_KW * every,
        most_kw=POWER_KW * every,
        lowest=0 * every,
        highest=CAPACITY_KWH * every,
        goes_on=np.arange(SLOTS) < SLOTS - 1,
        wear_per_kwh=WEAR,
    )
    worth = Worth(store, costs, store.most_kw, softness=0.0)
    levels, to_come = searched_cost(costs, 0.0)
    for level in (1.0, 4.0, 7.0):
        curve = worth.curve(Moment(0.0, 0, 1.0, 1.0), level, 1.0, (-POWER_KW, POWER_KW))
        for price in np.linspace(0.0, 0.5, 11):
            draw_kw = np.append(np.linspace(-POWER_KW, POWER_KW, 601), curve.at(price))
            after = level + draw_kw * np.where(draw_kw > 0, EFFICIENCY, 1 / EFFICIENCY)
            total = (
                price * draw_kw
                + WEAR * np.abs(draw_kw)
                + np.interp(after.round(9), levels, to_come, np.inf, np.inf)
            )
            assert total[-1] - total.min() < 0.005
