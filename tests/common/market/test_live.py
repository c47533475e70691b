"""Where a sum of curves crosses zero."""

import numpy as np
import pytest

from common.market.live import STEPS, LiveBid, clear, crossing, ladder

PRICES = np.array([0.0, 0.1, 0.2, 0.3, 0.4, 9.0, 20.0]) - 0.1


@pytest.mark.parametrize(
    ("demand_kw", "price"),
    [
        ([5, 3, -1, -2, -2, -2, -2], 0.075),
        ([5, 0, -1, -2, -2, -2, -2], 0.0),
        ([5, 5, 0, 0, 0, 0, -2], 0.2),
        (
            [5, 5, 5, 5, 0, 0, 0],
            0.3,
        ),  # nobody sells, so the last buyer's limit counts, and not the ladder's end
        ([0, 0, -1, -1, -1, -1, -1], 0.0),
        ([0, 0, 0, 0, 0, 0, 0], 0.2),
        ([1, 1, 1, 1, 1, 1, 1], 19.9),
        ([-1, -1, -1, -1, -1, -1, -1], -0.1),
    ],
)
def test_the_price_is_where_demand_crosses_zero(demand_kw, price):
    assert crossing(PRICES, np.array(demand_kw, dtype=float)) == pytest.approx(price)


def test_the_ladder_is_finest_at_the_typical_price_and_reaches_far_both_ways():
    prices = ladder(30.0)
    assert prices[STEPS // 2] == pytest.approx(30)
    assert np.diff(prices).min() == pytest.approx(0.6, rel=0.01)
    assert prices[0] < -3000 < 3000 < prices[-1]


def test_members_hear_only_the_ratio_of_the_flow_to_the_batteries():
    assert clear(LiveBid(np.zeros(STEPS), 6.0, 24.0), 0.2).rest_kw_per_kwh == 0.25
    assert clear(LiveBid(np.zeros(STEPS), 6.0, 0.0), 0.2).rest_kw_per_kwh is None
