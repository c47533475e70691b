"""The house's machine and the agents', joined in memory."""

import itertools
import os
from collections import defaultdict
from dataclasses import astuple

import numpy as np
import pytest

from common.market.live import STEPS, LiveBid
from tests.steer.market import HOUSE, Market, bid_of, home_bid, in_the_clear


def running(size=5, **options):
    market = Market(size, **options)
    assert market.run(4)[-1] is not None
    return market


def check_every_price(market):
    """Whoever heard a price heard the one that the group's bids give in the clear."""
    groups = market.groups()
    for tick, outcomes in market.outcomes.items():
        due = in_the_clear([market.bids(name, tick) for name in groups[tick]])
        assert outcomes.keys() <= set(groups[tick]) and len(set(outcomes.values())) == 1
        assert astuple(next(iter(outcomes.values())))[:2] == pytest.approx(astuple(due)[:2], abs=1e-8)
    for tick, price in market.prices.items():
        assert price == pytest.approx(next(iter(market.outcomes[tick].values())).price_per_kwh, abs=1e-6)


def missed(prices):
    return prices.count(None)


@pytest.mark.parametrize("size", [2, 3, 12])
def test_members_get_the_price_that_their_bids_give_in_the_clear(size):
    market = running(size)
    assert not missed(market.run(10))
    assert len(market.outcomes[max(market.prices)]) == size
    check_every_price(market)


def test_a_surplus_of_two_kw_is_priced_where_one_battery_takes_it():
    bids = {"m0": home_bid(-3, 0), "m1": home_bid(1, 0), "m2": home_bid(0, 4, worth=0.2)}
    market = running(3, bids=lambda name, _: bids[name])
    assert market.run(1) == [pytest.approx(0.19, abs=1e-6)]
    assert market.outcomes[max(market.prices)]["m0"].rest_kw_per_kwh == pytest.approx(-2 / 8)


@pytest.mark.parametrize("kw", [0.0, 1e-4, -1e5, 1e5])
def test_demand_that_never_crosses_zero_has_the_same_price_as_in_the_clear(kw):
    market = running(3, bids=lambda *_: LiveBid(np.full(STEPS, kw)))
    check_every_price(market)
    assert market.outcomes[max(market.prices)]["m0"].rest_kw_per_kwh is None


def test_a_silent_member_costs_the_others_one_tick_and_can_come_back():
    market = running()
    market.cut_off = {"m0"}  # which may have dealt the secret
    assert [price is None for price in market.run(6)] == [True, *[False] * 5]
    market.cut_off = set()
    assert not missed(market.run(3))
    assert "m0" in market.outcomes[max(market.prices)]
    assert market.dropped == [("m0", "it was silent")]
    check_every_price(market)


def test_a_lost_request_bid_or_crossing_costs_no_tick():
    for seconds in (0.9, 1.05, 1.1):  # from a second before the tick
        market = running()
        market.after(seconds, market.cut_off.add, "m1")
        market.after(4, market.cut_off.discard, "m1")
        assert not missed(market.run(2))
        assert all(len(market.outcomes[tick]) == 5 for tick in sorted(market.prices)[-2:])


def test_a_member_that_says_it_leaves_costs_nothing():
    market = running()
    market.leave("m3")
    assert not missed(market.run(3))


@pytest.mark.parametrize("party", ["m0", HOUSE])
@pytest.mark.parametrize("into_the_tick", [0.0, 0.03, 0.08, 5, 20])
def test_a_restart_costs_at_most_two_ticks(party, into_the_tick):
    market = running()
    market.after(1 + into_the_tick, market.start, party)
    assert missed(market.run(6)) <= 2
    assert len(market.outcomes[max(market.prices)]) == 5
    check_every_price(market)


def test_a_member_that_attends_and_never_bids_costs_ever_fewer_ticks():
    market = running()
    market.tamper = lambda name, message: None if (name, message.type) == ("m1", "bid") else message
    first, second = market.run(240), market.run(240)
    assert missed(first) <= 7 and missed(second) <= 2
    assert "---" not in "".join("-" if price is None else "p" for price in first + second)


def test_members_whose_clocks_are_ten_seconds_off_take_part():
    market = Market()
    market.skews.update(m0=10, m1=-10)
    assert not missed(market.run(10)[4:])
    assert len(market.outcomes[max(market.prices)]) == 5


def test_a_member_whose_clock_is_minutes_off_is_told_and_costs_nothing():
    market = Market()
    market.skews["m0"] = 200
    assert not missed(market.run(10)[3:])
    assert "clock" in market.agents["m0"].trouble


def test_with_fewer_than_three_there_is_no_price():
    market = running(4)
    market.leave("m0")
    assert not missed(market.run(2))
    market.leave("m1")
    assert market.run(3) == [None] * 3
    assert market.agents["m2"].trouble == "too few members take part"


def test_a_site_that_asks_for_a_larger_group_stays_out_without_stopping_the_others():
    market = running(5, least={"m0": 5})
    market.leave("m4")
    assert not missed(market.run(3))
    assert list(market.outcomes[max(market.prices)].keys() & {"m0", "m4"}) == []


def test_a_member_that_comes_and_goes_is_let_in_once_in_five_minutes():
    market = running()
    for _ in range(30):  # an hour
        market.leave("m0")
        market.run(1)
        market.start("m0")
        market.run(3)
    groups = [set(group) for _, group in sorted(market.groups().items())]
    assert 10 <= sum(after > before for before, after in itertools.pairwise(groups)) <= 12 + 2


@pytest.mark.parametrize("size", [16 * 203, 5])
def test_a_member_that_sends_noise_is_found_and_left_out(size):
    market = running(8)
    noisy = ("m5", "bid")
    market.tamper = lambda name, message: (
        message.model_copy(update={"values": os.urandom(size)}) if (name, message.type) == noisy else message
    )
    assert missed(market.run(120)[80:]) <= 1
    assert {name for name, _ in market.dropped} == {"m5"}
    check_every_price(market)


def test_a_secret_that_was_badly_dealt_is_replaced():
    market, spoiled = Market(), []

    def spoil_the_first_dealers(name, message):
        if message.type == "dealt" and market.now < market.house.current + 30 and len(spoiled) < 3:
            spoiled.append(name)
            return message.model_copy(update={"envelopes": os.urandom(len(message.envelopes))})
        return message

    market.tamper = spoil_the_first_dealers
    assert not missed(market.run(8)[4:]) and len(spoiled) == 3
    check_every_price(market)


def test_one_member_cannot_change_the_price_that_the_house_records():
    market = running(3)
    market.tamper = lambda name, message: (
        message.model_copy(update={"price_per_kwh": 9.0})
        if (name, message.type) == ("m0", "heard")
        else message
    )
    assert not missed(market.run(5))
    check_every_price(market)


def weather_a_storm(seed):
    market = Market(size=3 + seed % 6, seed=seed)
    rng = market.rng
    market.loss, market.repeats = rng.choice([0, 0.02, 0.2]), rng.choice([0, 0.3])
    market.delay = rng.choice([0.05, 1, 6])
    for name in market.names:
        market.skews[name] = rng.uniform(-4, 4)
        market.start(name)
    for _ in range(rng.randrange(12)):
        party, at, lasting = (
            rng.choice([HOUSE, *market.names]),
            rng.uniform(0, 900),
            rng.choice([0.01, 3, 40, 200]),
        )
        begin, end = rng.choice([(market.kill, market.start), (market.cut_off.add, market.cut_off.discard)])
        market.after(at, begin, party)
        market.after(at + lasting, end, party)
    market.run(40)
    market.loss, market.delay = 0, 0.05
    return market


def check_a_storm(seed):
    market = weather_a_storm(seed)
    bids = defaultdict(set)
    for sender, _, message in market.sent:
        if message.type == "bid":
            bids[sender, message.tick].add(message.values)
    assert all(len(values) == 1 for values in bids.values()), "a member answered a tick in two ways"
    for _ in range(30):  # longer than any member is barred
        if not missed(market.run(5)) and len(market.outcomes[max(market.prices)]) == len(market.names):
            break
    else:
        raise AssertionError("the market did not recover")
    assert not missed(market.run(3))
    check_every_price(market)


@pytest.mark.parametrize("seed", range(6))
def test_under_faults_no_price_is_wrong_and_the_market_recovers(seed):
    check_a_storm(seed)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(6, 306, 50))
def test_under_many_more_faults_no_price_is_wrong_and_the_market_recovers(first):
    for seed in range(first, first + 50):
        print("seed", seed)
        check_a_storm(seed)


def test_a_bid_beyond_the_range_of_masked_sums_is_refused_and_never_clipped():
    market = running()
    market.bids = lambda name, tick: LiveBid(np.full(STEPS, np.nan)) if name == "m0" else bid_of(name, tick)
    assert [price is None for price in market.run(2)] == [True, False]
    assert "m0" not in market.outcomes[max(market.prices)]
