"""One tick at a time. Unless a test says otherwise, a site buys at 0.30 and sells at 0.10."""

import datetime as dt
import json
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from agents.site.file import SiteSource
from agents.steer.helm import Helm
from agents.steer.memory import PAST_DAYS, Memory
from agents.steer.signals import AssetKey, Command, Measurement, Snapshot
from common.errors import InputError
from common.market.community import Community
from common.market.live import LiveOutcome, ladder
from tests.agents.site.building import LONG_DAY, SHORT_DAY, TUESDAY, community_of, hourly, site

LADDER = ladder(0.2)
BATTERY = {"capacity_kwh": 10, "charge_kw": 5, "discharge_kw": 5, "initial_kwh": 5}
CAR = {
    "capacity_kwh": 60,
    "charge_kw": 10,
    "stays": [{"arrive": "18:00", "depart": "07:30", "arrival_kwh": 20, "departure_kwh": 40}],
}
PUMP = {
    "max_kw": 4,
    "cop": 3,
    "outdoor_c": 5,
    "heat_loss_kw_per_c": 0.2,
    "heat_capacity_kwh_per_c": 8,
    "min_c": 20,
    "max_c": 22,
    "initial_c": 20,
}
ROOF = AssetKey("renewables", "roof")


def it(kind):
    return AssetKey(kind, "it")


class Home:
    def __init__(self, tables, date=TUESDAY, tomorrow=None, memory=None, charges=None, **terms):
        community = community_of(["home"], topology="pool", settlement="metered", live_seconds=30, **terms)
        if charges:
            community = Community.model_validate(
                community.model_dump(exclude_none=True) | {"charges": charges}
            )
        self.day = community.day(dt.date.fromisoformat(date))
        self.helm = Helm(community, "home", memory or Memory())

        def read(tables, day):
            return tables and SiteSource(tables, Path(), "home.toml").on(day, "EUR", lambda _: None)

        self.helm.begin(self.day, read(tables, self.day), read(tomorrow, self.day.shifted(1)))

    def bid(self, hour, meter_kw, **measured):
        assets = {ROOF if kind == "roof" else it(kind): each for kind, each in measured.items()}
        return self.helm.bid(self.day.edges[0] + 3600 * hour, Snapshot(meter_kw, assets))

    def tick(self, hour, price, meter_kw, **measured):
        self.bid(hour, meter_kw, **measured)
        return self.helm.decide(None if price is None else LiveOutcome(price))


def demand_at(bid, *prices):
    return np.interp(prices, LADDER, bid.demand_kw).tolist()


def test_a_site_asks_nothing_above_its_buy_price_and_offers_nothing_below_its_sell_price():
    assert demand_at(Home(site(load=2)).bid(12, 2), -1, 0.28, 0.3, 5) == [2, 2, 0, 0]
    assert demand_at(Home(site(load=2)).bid(12, -3), -1, 0.1, 0.12, 5) == [0, 0, -3, -3]


def test_charges_and_vat_narrow_what_it_bids():
    # A buyer pays (price + 0.05) × 1.2, which is 0.30 at 0.20. A seller needs 0.10 + 0.03.
    charges = {"buyer_per_kwh": 0.05, "seller_per_kwh": 0.03, "vat_percent": 20}
    assert demand_at(Home(site(), charges=charges).bid(12, 2), 0.19, 0.201) == [2, 0]
    assert demand_at(Home(site(), charges=charges).bid(12, -2), 0.129, 0.145) == [0, -2]


def test_it_bids_no_more_than_its_trade_limit():
    assert demand_at(Home(site(), trade_limit_kw=4).bid(12, 9), 0.2) == [4]


def test_its_curve_does_not_depend_on_what_its_devices_draw_now():
    idle, charging = (
        Home(site(load=1, batteries=BATTERY)).bid(12, 1 + kw, batteries=Measurement(kw, 5)) for kw in (0, 4)
    )
    assert np.ptp(idle.demand_kw) > 5
    assert idle.demand_kw == pytest.approx(charging.demand_kw)


def test_a_battery_fills_up_before_a_dear_evening_and_empties_in_it():
    tables = site(load=3, batteries=BATTERY, grid={"buy_price": hourly(0.2, h17_21=0.6)})
    for hour, price, command in ((16, 0.2, Command("charge", 5)), (20, 0.6, Command("discharge", 3))):
        decided = Home(tables).tick(hour, None, 3, batteries=Measurement(0, 4))
        assert decided.course == "alone"
        assert decided.commands[it("batteries")] in (command, Command("self_consume"))
        shared = Home(tables).tick(hour, price - 0.03, 3, batteries=Measurement(0, 4))
        assert shared.commands[it("batteries")].mode == command.mode


def test_a_battery_takes_the_first_surplus_although_more_is_forecast():
    home = Home(site(load=1, sun=hourly(0, h9_17=6), batteries=BATTERY))
    decided = home.tick(9, 0.1, -5, batteries=Measurement(0, 0), roof=Measurement(6))
    command = decided.commands[it("batteries")]
    assert command.mode == "charge" and command.power_kw > 10 / 8  # the even pace over the sunny hours


def test_tomorrows_tariff_decides_whether_a_battery_fills_tonight():
    today = site(load=3, batteries=BATTERY | {"wear_per_kwh": 0.01})
    modes = [
        Home(today, tomorrow=site(load=3, batteries=BATTERY, grid={"buy_price": price}))
        .tick(23, None, 3, batteries=Measurement(0, 5))
        .commands[it("batteries")]
        .mode
        for price in (0.6, 0.15)
    ]
    assert modes == ["charge", "self_consume"]


@pytest.mark.parametrize(("hour", "level_kwh", "kw"), [(7, 35, 10), (7, 38, 4), (7.25, 39, 4), (7, 40, 0)])
def test_a_car_is_ready_at_the_minute_of_its_departure_at_any_price(hour, level_kwh, kw):
    decided = Home(site(vehicles=CAR)).tick(hour, 15.0, 0, vehicles=Measurement(0, level_kwh, True))
    assert decided.commands[it("vehicles")].power_kw == pytest.approx(kw)


@pytest.mark.parametrize(("hour", "plugged_in"), [(12, True), (20, False)])
def test_a_car_that_is_away_or_outside_its_stays_is_left_to_itself(hour, plugged_in):
    decided = Home(site(vehicles=CAR)).tick(hour, 0.15, 0, vehicles=Measurement(0, None, plugged_in))
    assert (decided.commands[it("vehicles")], decided.warnings) == (Command("auto"), ())


def test_a_heat_pump_holds_the_bottom_of_the_band_when_dear_and_the_top_when_paid():
    # The building loses 0.2 kW a degree, which takes a third as much electricity.
    for price, indoor_c in ((15.0, 20), (-15.0, 22)):
        decided = Home(site(heat_pumps=PUMP)).tick(3, price, 0, heat_pumps=Measurement(0, indoor_c))
        assert decided.commands[it("heat_pumps")].power_kw == pytest.approx(0.2 * (indoor_c - 5) / 3)


def test_a_generator_runs_as_far_as_the_price_pays_for_its_fuel():
    generator = {"max_kw": 10, "fuel_per_kwh": 0.15, "fuel_quadratic": 0.01}
    bid = Home(site(generators=generator)).bid(12, 0, generators=Measurement(0))
    # 0.25 = 0.15 + 2 × 0.01 × 5 kW, less a little for a curve without steps.
    assert demand_at(bid, 0.14, 0.25, 0.5) == pytest.approx([0, -5, -10], abs=0.25)
    ramped = Home(site(generators=generator | {"ramp_kw_per_hour": 120}))
    assert ramped.tick(12, 0.5, -2, generators=Measurement(2)).commands[it("generators")] == Command("run", 3)


def test_a_flexible_load_moves_by_the_price_over_twice_its_discomfort():
    load = {"preferred_kw": 2, "max_kw": 6, "discomfort": 0.05}
    bid = Home(site(load=1, flexible_loads=load)).bid(0, 2, flexible_loads=Measurement(2))
    # It expects 0.30 for the other 23 hours, which give up what it takes now.
    assert demand_at(bid, 0.2) == pytest.approx([2 + 0.1 / 0.1 * 23 / 24], abs=0.03)


def test_a_flexible_load_may_have_what_it_wants_although_its_limits_were_forecast_lower():
    home = Home(site(load=1, flexible_loads={"preferred_kw": 2, "max_kw": 3, "discomfort": 1}))
    decided = home.tick(23, 0.2, 6, flexible_loads=Measurement(5, level=5, available_kw=5))
    assert decided.commands[it("flexible_loads")] == Command("run", pytest.approx(5))


def test_a_site_that_only_advises_bids_its_meter_as_it_stands():
    home = Home(site(load=3, batteries=BATTERY))
    snapshot = Snapshot(3, {it("batteries"): Measurement(0, 5)}, advice_only=True)
    assert demand_at(home.helm.bid(home.day.edges[12], snapshot), 0.0, 0.28, 1.0) == [3, 3, 0]
    assert home.helm.decide(LiveOutcome(1.0)).commands[it("batteries")] == Command("discharge", 5)


def test_a_flexible_load_gets_the_rest_of_its_energy_in_the_last_slot():
    home = Home(site(flexible_loads={"preferred_kw": 2, "max_kw": 6, "discomfort": 0.05}))
    decided = home.tick(23.5, 15.0, 0, flexible_loads=Measurement(0, level=2.5))
    assert decided.commands[it("flexible_loads")] == Command("run", pytest.approx(5))


def test_a_plant_gives_way_only_when_export_costs_money_or_passes_the_limit():
    def command(**grid):
        return Home(site(load=1, sun=6, grid=grid)).tick(12, None, -5, roof=Measurement(6)).commands[ROOF]

    assert command(sell_price=0.001) == Command("auto")
    assert command(sell_price=-0.05) == Command("limit", pytest.approx(1))
    assert command(export_limit_kw=2) == Command("limit", pytest.approx(3))


def test_a_battery_makes_room_for_sun_that_could_not_be_exported():
    def mode(export_limit_kw):
        grid = {
            "export_limit_kw": export_limit_kw,
            "buy_price": hourly(0.3, h8=0.05),
            "sell_price": hourly(0.1, h8=0),
        }
        home = Home(site(load=2, sun=hourly(0, h9_16=8), batteries=BATTERY, grid=grid))
        decided = home.tick(8, None, 2, batteries=Measurement(0, 5), roof=Measurement(0))
        return decided.commands[it("batteries")].mode

    assert (mode(100), mode(0)) == ("charge", "self_consume")


def test_a_rising_sun_is_never_limited():
    home = Home(site(load=1, sun=6))
    for tick, kw in enumerate(np.linspace(5, 6, 20)):
        decided = home.tick(12 + tick / 120, None, 1 - kw, roof=Measurement(kw))
        assert decided.commands[ROOF] == Command("auto")


def test_a_curtailed_plant_is_freed_although_nothing_measures_what_it_could_give():
    home = Home(site(load=1, sun=6, grid={"sell_price": hourly(0.1, h12=-0.05)}))
    assert home.tick(12.99, None, -5, roof=Measurement(6)).commands[ROOF].mode == "limit"
    assert home.tick(13, None, 0, roof=Measurement(1)).commands[ROOF] == Command("auto")


def test_a_battery_keeps_back_what_the_months_peak_will_need():
    grid = {"peak_price_per_kw": 10, "peak_so_far_kw": 4, "buy_price": hourly(0.3, h17=2.0)}
    home = Home(site(load=hourly(3, h17=4, h18_20=7), batteries=BATTERY, grid=grid))
    decided = home.tick(17, 2.0, 4, batteries=Measurement(0, 8))
    assert decided.commands[it("batteries")] == Command("discharge", pytest.approx(8 - 2 * 3, abs=1e-3))


def test_a_peak_holds_a_car_back_only_in_its_window_and_is_remembered_for_that_alone():
    grid = {"peak_price_per_kw": hourly(0, h18_20=10), "peak_so_far_kw": 4}
    home = Home(site(load=1, vehicles=CAR, grid=grid), memory=(memory := Memory()))
    powers_kw = [
        home.tick(hour, -1.0, 1, vehicles=Measurement(0, 20, True)).commands[it("vehicles")].power_kw
        for hour in (19, 20, 21)
    ]
    assert powers_kw == pytest.approx([3, 10, 10])
    assert Memory.load(memory.dump()).window_peaks_kw == pytest.approx({"10": 4})


def test_the_connection_comes_before_a_departure_and_an_overload_is_named():
    home = Home(site(load=1, vehicles=CAR, grid={"connection_limit_kw": 8}))
    decided = home.tick(7, 0.2, 5, vehicles=Measurement(0, 30, True))
    assert (decided.commands[it("vehicles")].power_kw, decided.warnings) == (pytest.approx(3), ())
    decided = home.tick(7.2, 0.2, 9, vehicles=Measurement(0, 30, True))
    assert decided.commands[it("vehicles")] == Command("hold")
    assert "beyond its grid limit" in decided.warnings[0]


@pytest.mark.parametrize("meter_kw", [None, math.nan, math.inf, 3000.0])
def test_without_a_sound_meter_every_device_is_left_to_itself(meter_kw):
    home = Home(site(batteries=BATTERY))
    assert not home.bid(12, meter_kw, batteries=Measurement(0, 5)).demand_kw.any()
    decided = home.helm.decide(LiveOutcome(0.1))
    assert (decided.course, decided.commands) == ("released", {it("batteries"): Command("auto")})
    assert decided.warnings[0].startswith("the meter: its power")


@pytest.mark.parametrize(
    ("measured", "reason"),
    [
        (Measurement(None, 5), "its power is missing or stale"),
        (Measurement(2000, 5), "its power reads 2000 kW, outside -7.5 to 7.5 kW"),
        (Measurement(2, 85), "its level reads 85 kWh, outside -0.5 to 10.5 kWh"),
        (Measurement(2, math.nan), "its level reads nan kWh, outside -0.5 to 10.5 kWh"),
    ],
)
def test_a_device_with_absurd_readings_is_left_to_itself_and_counts_as_load(measured, reason):
    home = Home(site(batteries=BATTERY))
    assert demand_at(home.bid(12, 3, batteries=measured), 0.0, 0.25) == [3, 3]
    decided = home.helm.decide(LiveOutcome(0.1))
    assert decided.commands[it("batteries")] == Command("auto")
    assert decided.warnings == (f"batteries['it']: {reason}",)


def test_a_command_expires_after_three_ticks_and_none_is_given_outside_the_day():
    home = Home(site(batteries=BATTERY))
    decided = home.tick(12, 0.2, 0, batteries=Measurement(0, 5))
    assert decided.expires == home.day.edges[12] + 90
    assert home.tick(24, 0.2, 0, batteries=Measurement(0, 5)).course == "released"


@given(
    date=st.sampled_from([TUESDAY, SHORT_DAY, LONG_DAY]),
    hour=st.floats(0, 22.99),
    buy_price=st.floats(-0.3, 2),
    sell_price=st.floats(-0.3, 1),
    price=st.none() | st.floats(-1, 3),
    rest_kw=st.floats(-6, 6),
    full=st.floats(0, 1),
)
def test_a_curve_never_rises_and_the_commands_add_up_to_it(
    date, hour, buy_price, sell_price, price, rest_kw, full
):
    tables = site(
        1,
        3,
        {"buy_price": buy_price, "sell_price": sell_price, "connection_limit_kw": 12},
        batteries=[BATTERY | {"charge_efficiency": 0.9}, BATTERY | {"name": "unread"}],
        vehicles=CAR | {"discharge_kw": 5},
        heat_pumps=PUMP,
        generators={"max_kw": 3, "fuel_per_kwh": 0.25},
        flexible_loads={"preferred_kw": 1, "max_kw": 3, "discomfort": 0},
    )
    home = Home(tables, date)
    bid = home.bid(
        hour,
        rest_kw - 3,
        roof=Measurement(3),
        batteries=Measurement(0, 10 * full),
        vehicles=Measurement(0, 60 * full, True),
        heat_pumps=Measurement(0, 18 + 6 * full),
        generators=Measurement(0),
        flexible_loads=Measurement(0),
    )
    assert (np.diff(bid.demand_kw) <= 0).all()
    assert not (bid.demand_kw[buy_price <= LADDER] > 0).any()
    assert not (bid.demand_kw[sell_price >= LADDER] < 0).any()
    step = int(np.searchsorted(LADDER, price or 0.0))
    commands = home.helm.decide(None if price is None else LiveOutcome(LADDER[step])).commands
    meter_kw = rest_kw - (commands[ROOF].power_kw if commands[ROOF].mode == "limit" else 3)
    for key, command in commands.items():
        assert 0 <= command.power_kw <= 10
        gives = command.mode == "discharge" or key.kind == "generators"
        meter_kw += command.power_kw * (key != ROOF) * (-1 if gives else 1)
    assert abs(meter_kw) <= 12.05  # a plant is not told of a limit within 1% of what it gives
    if price is not None and bid.demand_kw[step]:
        assert meter_kw == pytest.approx(bid.demand_kw[step], abs=0.05)


def test_the_first_tick_of_a_slot_reports_the_one_before_without_the_battery():
    home = Home(site(load=1, batteries=BATTERY))
    for hour, rest_kw in ((11.0, 1), (11.5, 3)):
        assert home.bid(hour, rest_kw + 2, batteries=Measurement(2, 5)).storage_kwh == 0
        home.helm.decide(LiveOutcome(0.11))
    bid = home.bid(12, 0, batteries=Measurement(0, 5))
    assert (bid.rest_kw, bid.storage_kwh) == pytest.approx((2, 10))


def test_a_memory_is_stored_whole_and_does_not_grow():
    memory, sizes = Memory(), []
    for number in range(PAST_DAYS + 2):
        home = Home(site(load=1, batteries=BATTERY), f"2016-04-{number + 1:02}", memory=memory)
        for hour in (5, 6):
            home.tick(hour, None, 1, batteries=Measurement(0, 0))
        stored = json.dumps(memory.dump(), allow_nan=False)
        memory = Memory.load(json.loads(stored))
        assert json.dumps(memory.dump()) == stored
        sizes.append(len(stored))
    assert max(sizes) < min(sizes) + 100
    assert memory.rest_kw_per_kwh[:, 5] == pytest.approx([0.1] * PAST_DAYS)
    assert memory.places[:, 6] == pytest.approx([1] * PAST_DAYS)


@pytest.mark.parametrize(
    ("change", "fault"),
    [({"format": 2}, "upgrade gridpact"), ({"tables": "AAAA"}, "damaged"), ({"slot": 3}, "damaged")],
)
def test_a_memory_that_cannot_be_read_says_why(change, fault):
    with pytest.raises(InputError, match=fault):
        Memory.load(Memory().dump() | change)
