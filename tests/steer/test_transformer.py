"""A shared transformer in the live market: over masked bids, on a street with lags, and in a replay."""

import json
from dataclasses import replace

import numpy as np
import pytest

from agents.steer.loading import Band
from common.market.live import STEPS
from common.protocol.live import Crossing
from common.protocol.masking import FIELD_BYTES, unmasked_total
from common.protocol.messages import encode
from tests.agents.site.building import hourly, site
from tests.agents.steer import street
from tests.gridpact.replays.test_replay import BATTERY, replay
from tests.gridpact.replays.test_steering import LIVE
from tests.steer.market import Market, bid_of

STAY = {"arrive": "00:00", "depart": "06:00", "arrival_kwh": 10, "departure_kwh": 30}
CAR = {"capacity_kwh": 60, "charge_kw": 10, "stays": [STAY]}


def loaded_bid(name, tick):
    """Member k takes 10 · (k + 1) kW at no toll, and from there ever less, to nothing at the last step."""
    inflow_kw = 10 * (int(name[1:]) + 1) * np.interp(np.arange(STEPS), [100, 200], [1, 0])
    return replace(bid_of(name, tick), loading_kw=np.array([inflow_kw, -inflow_kw[::-1]]))


def test_members_learn_their_parts_of_the_limit_from_masked_sums():
    market = Market(3, bids=loaded_bid, terms="[transformer]\ninflow_limit_kw = 41\n")
    assert market.run(5)[-1] is not None
    tick = max(market.prices)
    parts_kw = [
        Band.at(outcome.toll_places, loaded_bid(name, tick).loading_kw).most_kw
        for name, outcome in sorted(market.outcomes[tick].items())
    ]
    assert parts_kw == pytest.approx([41 / 6, 41 / 3, 41 / 2])
    # What the house can add up has the sign of 60 − 41 kW at no toll, and another size at each step.
    bids = {name: each.values for name, _, each in market.sent if each.type == "bid" and each.tick == tick}
    flat = unmasked_total(bids.values())[STEPS + 2 :][:100]
    assert flat.min() > 0 and flat.max() / flat.min() > 10


def test_without_a_transformer_bids_and_crossings_are_as_first_released():
    market = Market(3)
    market.run(4)
    assert {len(each.values) for *_, each in market.sent if each.type == "bid"} == {203 * FIELD_BYTES}
    assert b"toll" not in encode(Crossing(tick=1, place=3.5, rest_ratio=None))


def test_a_crossing_without_the_tolls_gives_no_outcome():
    market = Market(3, bids=loaded_bid, terms="[transformer]\ninflow_limit_kw = 41\n")
    market.run(4)
    agent = market.agents["m0"]
    agent.open_tick(market.now + 1)
    agent.offer(loaded_bid("m0", agent.current), market.now + 1)
    (request,) = [each.message for each in market.house.tick(market.now + 1) if each.member == "m0"]
    agent.receive(request, market.now + 1)
    assert agent.receive(Crossing(tick=agent.current, place=100.0, rest_ratio=None), market.now + 1) == []
    assert "tolls do not fit" in agent.trouble


def replayed(tmp_path, sites, live_seconds, **limits):
    market = LIVE | {"live_seconds": live_seconds, "transformer": limits}
    done = replay(sites, "2026-06-01", "2026-06-02", market, out=tmp_path)
    warnings = [each["text"] for each in json.loads((tmp_path / "summary.json").read_text())["warnings"]]
    return done, done.slots.groupby("start")["meter_kw"].sum(), warnings


@pytest.mark.parametrize("live_seconds", [0, 30])
def test_a_replay_stores_or_curtails_what_the_transformer_cannot_carry(tmp_path, live_seconds):
    # For 3 hours the roofs give 20 kW and 5 may leave. The battery takes 10 kWh for the evening's load.
    sites = {name: site(sun=hourly(0, h11_14=10)) for name in "ab"}
    sites["c"] = site(load=hourly(0, h18_23=2), batteries=BATTERY) | {"planning": {"look_ahead": False}}
    done, flow_kw, warnings = replayed(tmp_path, sites, live_seconds, outflow_limit_kw=5)
    assert flow_kw.min() == pytest.approx(-5, abs=1e-3) and warnings == []
    assert (done.costs["community"], done.costs["hindsight"]) == pytest.approx([-2 * 15 * 0.1] * 2, abs=0.02)


@pytest.mark.parametrize("live_seconds", [0, 30])
@pytest.mark.slow
def test_replayed_cars_take_turns_and_leave_full(tmp_path, live_seconds):
    night = {"buy_price": hourly(0.3, h4_6=0.1), "sell_price": 0}
    sites = {name: site(vehicles=CAR, grid=night) for name in "ab"}
    done, flow_kw, warnings = replayed(tmp_path, sites, live_seconds, inflow_limit_kw=12)
    assert flow_kw.max() <= 12 + 1e-3 and warnings == []
    assert flow_kw.sum() == pytest.approx(2 * 40, abs=0.05)
    assert done.costs["hindsight"] == pytest.approx(2 * (24 * 0.1 + 16 * 0.3), abs=1e-3)


@pytest.mark.slow
def test_like_chargers_whose_least_powers_do_not_fit_together_run_two_at_a_time(tmp_path):
    car = CAR | {"min_charge_kw": 4, "stays": [STAY | {"departure_kwh": 18}]}
    sites = {name: site(vehicles=car, grid={"buy_price": hourly(0.3, h2_4=0.15)}) for name in "abc"}
    _, flow_kw, warnings = replayed(tmp_path, sites, 30, inflow_limit_kw=10)
    assert 2 * 4 <= flow_kw.max() <= 10 + 1e-3 and warnings == []
    assert flow_kw.sum() >= 2 * 3 * 8 - 1e-3


@pytest.mark.slow
def test_a_replay_says_when_the_meters_passed_the_limit(tmp_path):
    _, _, warnings = replayed(
        tmp_path, {"a": site(load=hourly(0, h18=9)), "b": site(load=3)}, 30, inflow_limit_kw=10
    )
    assert "the members' meters together passed the transformer's limit" in warnings


@pytest.mark.slow
def test_a_street_with_lags_keeps_each_hour_within_the_limits_and_its_car_leaves_full():
    homes = street.live_through(
        street.Lags(2, 2, 2), transformer={"inflow_limit_kw": 8, "outflow_limit_kw": 4}
    )
    hourly_kw = street.net_kw(homes).reshape(24, -1).mean(axis=1)
    assert hourly_kw.min() >= -4 and hourly_kw.max() <= 8
    assert homes["a"].series(street.CAR, "level")[round(6.75 / street.HOURS) - 1] >= 45
