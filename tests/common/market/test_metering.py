import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from common.market.charges import Rates
from common.market.metering import MeterBid, PriceScale, clear_meters

SCALE = PriceScale(0.2)


def clear(meters, buy, sell, buyer=0.0, seller=0.0, vat=0.0, expected=0.2, limit_kw=100):
    """One slot."""
    rates = Rates(np.array([buyer]), np.array([seller]), vat)
    columns = np.array(np.broadcast_arrays(meters, buy, sell), float).T[:, :, None]
    bids = [MeterBid.of(*own, limit_kw, rates, SCALE) for own in columns]
    price, shared = clear_meters(bids, SCALE.steps(np.array([expected])))
    return SCALE.prices(price).item(), np.ravel(shared)


@pytest.mark.parametrize(
    ("meters", "buy", "sell", "terms", "price", "shared"),
    [
        pytest.param([6, 2, -4], 0.3, 0.1, {}, 0.3, [3, 1, -4], id="equal buyers pro rata"),
        pytest.param([3, -2, -4], 0.3, 0.1, {}, 0.1, [3, -1, -2], id="equal sellers pro rata"),
        pytest.param([6, 2, -4], [0.3, 0.4, 0.3], 0.1, {}, 0.3, [2, 2, -4], id="dearest buyer first"),
        pytest.param([3, -2, -4], 0.3, [0.1, 0.05, 0.1], {}, 0.1, [3, -2, -1], id="cheapest seller first"),
        pytest.param([5, -2, -4], 0.3, [0.1, 0.1, 0.35], {}, 0.3, [2, -2, 0], id="only where both gain"),
        pytest.param([1, 3, -4], 0.3, 0.1, {"expected": 0.17}, 0.17, [1, 3, -4], id="balanced"),
        pytest.param([1, 3, 0], [0.3, 0.4, 0.5], 0.1, {}, 0.4, [0, 0, 0], id="nobody sells"),
        pytest.param([0, 0, 0], 0.3, 0.1, {}, 0.2, [0, 0, 0], id="nothing flows"),
        pytest.param([6, -4], 0.3, 0.1, {"buyer": 0.15, "seller": 0.1}, 0.2, [0, 0], id="fees too high"),
        pytest.param([6, -4], 0.3, 0.1, {"buyer": 0.1, "vat": 0.2}, 0.15, [4, -4], id="VAT"),
        pytest.param([2, -4], 0.3, 0.35, {"seller": -0.1}, 0.25, [2, -2], id="premium"),
        pytest.param([2, -4], -0.05, -0.2, {"vat": 0.2}, -0.2, [2, -2], id="negative prices"),
        pytest.param([6, -9], 0.3, 0.1, {"limit_kw": 5}, 0.2, [5, -5], id="trade limit"),
    ],
)
def test_meters_are_shared_as_far_as_both_sides_gain(meters, buy, sell, terms, price, shared):
    assert clear(meters, buy, sell, **terms) == (pytest.approx(price), pytest.approx(shared))


cents = st.integers(-20, 50).map(lambda number: number / 100)


@given(st.lists(st.tuples(st.integers(-9, 9), cents, cents), min_size=1, max_size=7), cents)
def test_the_gain_is_that_of_pairing_the_dearest_buyers_with_the_cheapest_sellers(members, expected):
    meters, buy, sell = np.array(members).T
    price, shared = clear(meters, buy, sell, expected=expected)
    wants = sorted(np.repeat(buy, np.maximum(meters, 0).astype(int)), reverse=True)
    offers = sorted(np.repeat(sell, np.maximum(-meters, 0).astype(int)))
    gains = (np.where(meters > 0, buy, sell) - price) * shared
    assert gains.sum() == pytest.approx(
        sum(max(a - b, 0) for a, b in zip(wants, offers, strict=False)), abs=1e-9
    )
    assert abs(shared.sum()) < 1e-9 and gains.min() > -1e-9
    assert (shared * (meters - shared)).min() > -1e-9
