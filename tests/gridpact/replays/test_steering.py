"""Replays with a live market. Unless a test says otherwise sites buy at 0.30 and sell at 0.10."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.agents.site.building import hourly, site
from tests.agents.site.random_sites import random_community
from tests.gridpact.replays.test_replay import BATTERY, BERLIN, HOURS, everything, replay

LIVE = {"topology": "pool", "settlement": "metered", "live_seconds": 30}


def test_a_neighbours_battery_takes_the_sun_that_nobody_foresaw():
    # The roof has given nothing for weeks, and gives 6 kWh on the 20th. The shop needs them later.
    sun = pd.Series(
        3.0 * HOURS.isin(pd.date_range("2026-10-20 11:00", periods=2, freq="h", tz=BERLIN)), HOURS
    )
    sites = {
        "farm": site(sun=sun),
        "store": site(batteries=BATTERY | {"wear_per_kwh": 0.01}),
        "shop": site(load=hourly(0, h18_22=2)),
    }
    steered, planned = (
        replay(sites, "2026-10-17", "2026-10-22", LIVE | {"live_seconds": s}) for s in (30, 0)
    )
    assert planned.costs["community"] > 6 * 8 * 0.3 - 6 * 0.1 - 0.01  # the sun is exported
    assert steered.costs["community"] == pytest.approx((6 * 8 - 6) * 0.3 + 2 * 6 * 0.01, abs=0.01)


@pytest.fixture(scope="module")
def lived(tmp_path_factory):
    out = tmp_path_factory.mktemp("steered")
    return replay(everything(), "2026-10-23", "2026-10-26", LIVE, out=out), out


def test_every_asset_is_steered_across_a_clock_change_and_misses_no_duty(lived):
    done, out = lived
    assert done.bad_days.empty and json.loads((out / "summary.json").read_text())["warnings"] == []
    assert done.slots.groupby("start")["shared_kw"].sum().abs().max() < 1e-5 < done.slots["shared_kw"].max()
    assert done.slots["price_per_kwh"].between(0.05, 0.7).all()
    assert done.costs["community"] < done.costs["factory_shared"] < done.costs["factory"]
    assert done.costs["community"] < done.costs["alone"]


def test_steering_sees_tomorrows_prices_from_the_gate_on_and_nothing_else_early(lived):
    before, gate = lived[0].slots, pd.Timestamp("2026-10-25 14:00", tz=BERLIN)
    for changed, first_known in (
        (everything(changed_from="2026-10-24 09:00"), pd.Timestamp("2026-10-24 09:00", tz=BERLIN)),
        (everything(prices_from="2026-10-26"), gate),
    ):
        after = replay(changed, "2026-10-23", "2026-10-25", LIVE).slots
        differs = ~np.isclose(after["meter_kw"], before["meter_kw"][: len(after)], rtol=0, atol=1e-12)
        assert differs.any() and after["start"][differs].min() >= first_known


def test_a_site_that_wants_a_larger_group_than_the_roster_has_steers_alone():
    sun, battery = site(sun=hourly(0, h11=4)), site(load=hourly(0, h19=4), batteries=BATTERY)
    shared, alone = (
        replay({"a": sun, "b": battery | privacy, "c": site()}, "2026-06-01", "2026-06-02", LIVE).slots
        for privacy in ({}, {"privacy": {"min_group_size": 4}})
    )
    assert shared["shared_kw"].max() > 3.9 and not alone["shared_kw"].any()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [3, 8, 14])
def test_random_sites_of_every_kind_pay_less_steered_than_on_factory_settings(seed):
    done = replay(random_community(seed)[0], "2016-04-12", "2016-04-16", LIVE)
    assert done.bad_days.empty
    assert (done.members["alone"] < done.members["factory"] + 0.01).all()
    assert done.costs["community"] < min(done.costs["alone"], done.costs["factory_shared"])
