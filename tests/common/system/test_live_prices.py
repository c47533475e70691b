import datetime as dt

import numpy as np
import pytest

from common.market.community import parse_community
from common.system.live_prices import PriceLog, load_live_prices
from tests.steer.market import MIDNIGHT, community_text

COMMUNITY, DATE = parse_community(community_text(3), "community.toml"), "2026-06-02"


def by_slot(state, date=DATE):
    return load_live_prices(state, date).by_slot(COMMUNITY.day(dt.date.fromisoformat(date)))


def test_a_slots_mean_survives_a_restart_and_counts_no_tick_twice(tmp_path):
    PriceLog(tmp_path).add(COMMUNITY, MIDNIGHT, 0.1)
    again = PriceLog(tmp_path)
    for seconds, price in ((0, 9.0), (870, 0.2), (1800, -0.05)):
        again.add(COMMUNITY, MIDNIGHT + seconds, price)
    ticks, means = by_slot(tmp_path)
    assert ticks[:4].tolist() == [2, 0, 1, 0]
    assert means[:4] == pytest.approx([0.15, np.nan, -0.05, np.nan], nan_ok=True)


def test_the_hour_that_comes_twice_has_slots_of_its_own(tmp_path):
    prices = PriceLog(tmp_path)
    for offset, price in (("+02:00", 0.1), ("+01:00", 0.3)):
        prices.add(COMMUNITY, int(dt.datetime.fromisoformat(f"2026-10-25T02:20{offset}").timestamp()), price)
    assert by_slot(tmp_path, "2026-10-25")[1][[9, 13]].tolist() == [0.1, 0.3]


def test_a_price_that_could_not_be_written_goes_out_with_the_next(tmp_path):
    prices = PriceLog(tmp_path)
    (tmp_path / DATE).write_text("in the way")
    prices.add(COMMUNITY, MIDNIGHT, 0.1)
    (tmp_path / DATE).unlink()
    prices.add(COMMUNITY, MIDNIGHT + 30, 0.3)
    assert by_slot(tmp_path)[1][0] == pytest.approx(0.2)


def test_a_damaged_file_does_not_stop_the_market(tmp_path):
    (tmp_path / DATE).mkdir()
    (tmp_path / DATE / "live-prices.json").write_text("{")
    PriceLog(tmp_path).add(COMMUNITY, MIDNIGHT, 0.1)
    assert by_slot(tmp_path)[1][0] == 0.1
