"""A limit on the sum of all meters, in the plan and the reference. Sites buy at 0.30 and sell at 0.10."""

import hashlib

import numpy as np
import pytest

from agents.plan.overloads import planned_meter_kw
from agents.plan.results import plan_warnings
from common.errors import InputError
from common.market.community import parse_community
from common.protocol.messages import Answer, Withdraw
from common.protocol.phases import Deliverable, Size, TradeBid
from gridpact.local.memory import InMemory, NoMasks
from tests.agents.site.building import LONG_DAY, hourly, site
from tests.plan.market.bars import Case
from tests.plan.market.communities import ordinary_community

NOON = hourly(0, h11_14=10)
STAY = {"arrive": "00:00", "depart": "06:00", "arrival_kwh": 10, "departure_kwh": 30}
CAR = {"capacity_kwh": 60, "charge_kw": 10, "stays": [STAY]}
FILE = """name = "t"\ntimezone = "UTC"\ncurrency = "EUR"\nmembers = [{ name = "a", trade_limit_kw = 1 }]\n"""


def flow_kw(result):
    return np.sum([planned_meter_kw(entry) for entry in result["members"].values()], axis=0)


def savings(result):
    return [entry["saving"] for entry in result["members"].values()]


def both_ways(sites, transformer, **terms):
    case = Case.of(sites, transformer=transformer, **{"topology": "pool"} | terms)
    case.check(central := case.central())
    return case.clear(), central


@pytest.mark.parametrize("terms", [{}, {"settlement": "metered"}, {"date": LONG_DAY, "slot_minutes": 30}])
def test_a_feed_in_limit_curtails_what_the_community_cannot_use(terms):
    # Of 20 kW, 8 are used and 5 leave. Each hour, trading gains 8 · 0.20 and curtailing loses 7 · 0.10.
    sites = {"a": site(sun=NOON), "b": site(sun=NOON), "c": site(load=8)}
    for result in both_ways(sites, {"outflow_limit_kw": 5}, **terms):
        assert flow_kw(result).min() == pytest.approx(-5, abs=1e-3)
        assert result["totals"]["saving"] == pytest.approx(3 * (1.6 - 0.7), rel=1e-3)
        assert plan_warnings(result) == []


def test_cars_take_turns_and_those_who_fill_the_transformer_bear_the_cost():
    # The two cheap hours carry 2 · 12 of the 40 kWh, and the other 16 cost 0.20 more. The shop is shut then.
    night = {"buy_price": hourly(0.3, h2_4=0.1), "sell_price": 0}
    sites = {name: site(vehicles=CAR, grid=night) for name in "ab"}
    sites["shop"] = site(load=hourly(0, h9_17=5), grid=night)
    for result in both_ways(sites, {"inflow_limit_kw": 12}):
        assert flow_kw(result).max() == pytest.approx(12, abs=1e-3)
        assert savings(result) == pytest.approx([-1.6, -1.6, 0], abs=2e-3)
        assert not result["members"]["shop"]["trading"]
        assert result["members"]["a"]["toll_per_kwh"][2:4] == pytest.approx([0.2, 0.2], abs=2e-3)


def test_cars_that_can_take_turns_for_nothing_do_so():
    night = {"buy_price": hourly(0.3, h0_4=0.1), "sell_price": 0}
    sites = {name: site(vehicles=CAR, grid=night) for name in "ab"}
    for result in both_ways(sites, {"inflow_limit_kw": hourly(16, h0_2=4)}):
        assert flow_kw(result)[:4] == pytest.approx([4, 4, 16, 16], abs=1e-3)
        assert savings(result) == pytest.approx([0, 0], abs=2e-4)


@pytest.mark.parametrize("homes", [3, pytest.param(20, marks=pytest.mark.slow)])
def test_like_appliances_that_run_in_one_go_take_turns(homes):
    # The dryers that fit at once get the two cheap hours, and the others' 4 kWh cost 0.15 more.
    dryer = {"preferred_kw": hourly(0, h19_21=2), "max_kw": 2, "discomfort": 0, "in_one_run": True}
    home = site(flexible_loads=dryer, grid={"buy_price": hourly(0.3, h2_4=0.15)})
    at_once = 1 if homes == 3 else 4
    for result in both_ways(
        {f"m{each}": home for each in range(homes)}, {"inflow_limit_kw": 2 * at_once + 1}
    ):
        assert flow_kw(result).max() == pytest.approx(2 * at_once, abs=1e-3)
        assert savings(result) == pytest.approx([-(homes - at_once) * 0.6 / homes] * homes, abs=1e-3)


def test_chargers_whose_least_powers_do_not_fit_together_take_turns():
    night = {"buy_price": hourly(0.3, h2_4=0.15)}
    car = CAR | {"min_charge_kw": 4, "stays": [STAY | {"departure_kwh": 22}]}
    for result in both_ways(
        {name: site(vehicles=car, grid=night) for name in "abc"}, {"inflow_limit_kw": 10}
    ):
        assert flow_kw(result).max() <= 10 + 1e-3
        assert flow_kw(result).sum() == pytest.approx(3 * 12, abs=1e-3)


def test_a_deficit_is_borne_in_proportion_to_what_each_would_have_sent():
    sites = {"a": site(sun=hourly(0, h12=9)), "b": site(sun=hourly(0, h12=3))}
    for result in both_ways(sites, {"outflow_limit_kw": 4}):
        assert savings(result) == pytest.approx([-6 * 0.1, -2 * 0.1], abs=1e-3)


def test_a_battery_is_paid_for_making_room_for_a_neighbours_load():
    # It gives 4 kWh that it would not have, at 0.30 of wear for each. The mill can buy them at its own price.
    battery = {"capacity_kwh": 10, "charge_kw": 5, "discharge_kw": 5, "initial_kwh": 5, "wear_per_kwh": 0.15}
    sites = {"store": site(batteries=battery), "mill": site(load=hourly(0, h18=14))}
    for result in both_ways(sites, {"inflow_limit_kw": 10}):
        assert flow_kw(result).max() == pytest.approx(10, abs=1e-3)
        assert savings(result) == pytest.approx([0, -4 * 0.3], abs=2e-3)


def test_a_limit_that_fixed_loads_pass_is_kept_as_far_as_it_can_be_with_a_warning():
    battery = {"capacity_kwh": 10, "charge_kw": 2, "discharge_kw": 2, "initial_kwh": 5, "wear_per_kwh": 0.15}
    sites = {"store": site(batteries=battery), "mill": site(load=hourly(0, h18=15))}
    for result in both_ways(sites, {"inflow_limit_kw": 10}):
        assert plan_warnings(result) == [
            "the members' schedules together pass the transformer's limit in the slots 18:00, by up to 3 kW"
        ]
    case = Case.of(sites, transformer={"inflow_limit_kw": 10}, topology="pool")
    own = InMemory(case.community, case.day, case.sites, NoMasks).results()["mill"]
    assert plan_warnings(own) == ["the members cannot hold the transformer's limit in the slots 18:00"]


def test_those_who_remain_after_a_dropout_hold_the_limit_from_random_starts():
    sites = {"a": site(sun=NOON), "b": site(sun=NOON), "c": site(load=8), "d": site(load=3)}
    case = Case.of(sites, transformer={"outflow_limit_kw": 5}, topology="pool")
    market = InMemory(case.community, case.day, case.sites)
    while not (isinstance(answer := market.pending[0][1], Answer) and answer.round == 3):
        market.step()
    market.pending.appendleft(("d", Withdraw(date=answer.date, reason="own_failure")))
    results = {name: each for name, each in market.results().items() if each["status"] == "agreed"}
    assert results.keys() == {"a", "b", "c"}
    flow = np.sum([planned_meter_kw(each["members"][name]) for name, each in results.items()], axis=0)
    assert flow.min() == pytest.approx(-5, abs=1e-3)


def test_a_limit_that_only_the_sum_keeps_costs_nothing():
    sites = {"farm": site(sun=hourly(0, h12=80)), "mill": site(load=hourly(0, h12=70)), "hut": site()}
    for result in both_ways(sites, {"inflow_limit_kw": 15, "outflow_limit_kw": 15}):
        assert savings(result) == pytest.approx([7, 7, 0], abs=0.01)


@pytest.mark.parametrize("seed", [3, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 16))])
def test_random_communities_hold_a_tight_limit_at_the_references_cost(seed):
    terms = ordinary_community(seed) | {"topology": "pool"}
    free_kw = flow_kw(Case.of(**terms).central())
    limits = {"inflow_limit_kw": 0.95 * free_kw.max(), "outflow_limit_kw": -0.5 * free_kw.min()}
    case = Case.of(**terms, transformer={key: max(float(kw), 0.0) for key, kw in limits.items()})
    result, central = case.clear(), case.central()
    excess_kw, least_kw = (
        case.community.transformer_limits(case.day).excess_kw(flow_kw(each)) for each in (result, central)
    )
    assert np.abs(excess_kw).sum() == pytest.approx(np.abs(least_kw).sum(), abs=1e-4 * np.abs(free_kw).max())
    assert result["totals"]["saving"] == pytest.approx(central["totals"]["saving"], rel=1e-3)


def test_a_community_without_one_keeps_its_digest_and_the_length_of_its_answers():
    # The SHA-256 of the file as the protocol's page writes it.
    text = '{"currency":"EUR","members":[{"name":"a","trade_limit_kw":1.0}],"name":"t","timezone":"UTC"}'
    community = parse_community(FILE, "community.toml")
    assert community.digest == hashlib.sha256(text.encode()).hexdigest()
    size = Size.of(community, 24, 1, 2)
    assert (TradeBid.length(size), Deliverable.length(size)) == (2 * 24 + 3, 2 * 24 + 5)


@pytest.mark.parametrize(
    ("topology", "keys", "said"),
    [
        ("bilateral", "inflow_limit_kw = 5", 'needs market.topology = "pool"'),
        ("pool", "", "has no limit; give inflow_limit_kw"),
        ("pool", "outflow_limit_kw = -5", "transformer.outflow_limit_kw is -5, but cannot be negative"),
        ("pool", "inflow_limit_kw = [5, 6]", "transformer.inflow_limit_kw has 2 values"),
        ("pool", 'inflow_limit_kw = { file = "a.csv" }', "cannot come from a file"),
        ("pool", "import_limit_kw = 5", "did you mean 'inflow_limit_kw'"),
    ],
)
def test_a_bad_table_is_refused_with_the_way_out(topology, keys, said):
    with pytest.raises(InputError, match=r"^community\.toml") as caught:
        parse_community(f'{FILE}[market]\ntopology = "{topology}"\n[transformer]\n{keys}\n', "community.toml")
    assert said in str(caught.value)


@pytest.mark.parametrize("load_kw", [14, 16], ids=["held", "passed"])
def test_sealed_contracts_give_the_same_payments_as_open_ones(load_kw):
    battery = {"capacity_kwh": 10, "charge_kw": 5, "discharge_kw": 5, "initial_kwh": 5, "wear_per_kwh": 0.15}
    sites = {"store": site(batteries=battery), "mill": site(load=hourly(0, h18=load_kw)), "hut": site()}
    opened, sealed = (
        Case.of(sites, transformer={"inflow_limit_kw": 10}, topology="pool", contracts=contracts).clear()
        for contracts in ("open", "sealed")
    )
    for key in ("trading", "payment", "schedule"):
        assert [each[key] for each in sealed["members"].values()] == [
            each[key] for each in opened["members"].values()
        ]
    # Each kWh that it sells cost it 0.30 to buy, and each that the battery gives 0.30 of wear.
    store, given_kwh = sealed["members"]["store"], min(load_kw - 10, 5)
    assert store["payment"] == pytest.approx(0.3 * sum(store["trade_kw"]) - 0.3 * given_kwh, abs=0.01)
