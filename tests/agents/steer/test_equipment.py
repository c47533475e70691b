"""Single ticks of equipment that shares a limit or switches. A site buys at 0.30 and sells at 0.10."""

import pytest

from agents.steer.signals import Command, Measurement
from tests.agents.site.building import hourly, site
from tests.agents.site.test_equipment import ROOM, TANK, dryer
from tests.agents.steer.test_helm import BATTERY, CAR, ROOF, Home, demand_at, it

DEAR = {"buy_price": 9, "sell_price": -9}  # so that the site bids at every price


def test_plant_and_battery_offer_no_more_than_their_inverter():
    tables = site(sun=4, grid=DEAR, batteries=BATTERY, inverters={"max_kw": 5})
    bid = Home(tables).bid(12, -4, roof=Measurement(4), batteries=Measurement(0, 5))
    assert (bid.demand_kw.min(), bid.demand_kw.max()) == pytest.approx((-5, 5))


@pytest.mark.parametrize(
    ("ban", "range_kw"), [("charges_from_grid", (-6, 1)), ("discharges_to_grid", (-2, 6))]
)
def test_a_battery_bids_nothing_that_its_ban_forbids(ban, range_kw):
    # The load takes 1 kW and the roof gives 2.
    tables = site(load=1, sun=2, grid=DEAR, batteries=BATTERY | {ban: False})
    bid = Home(tables).bid(12, -1, roof=Measurement(2), batteries=Measurement(0, 5))
    assert (bid.demand_kw.min(), bid.demand_kw.max()) == pytest.approx(range_kw)


def test_a_battery_above_its_top_is_neither_charged_nor_emptied_for_that():
    home = Home(site(load=1, batteries=BATTERY | {"max_kwh": 8}))
    decided = home.tick(12, -0.5, 1, batteries=Measurement(0, 9.4))
    assert (decided.commands[it("batteries")], decided.warnings) == (Command("hold"), ())


@pytest.mark.parametrize(("sun_kw", "kw"), [(1, 0), (3, 4), (6, 6)])
def test_a_charger_follows_the_sun_only_from_its_least_power_on(sun_kw, kw):
    home = Home(site(load=hourly(1, h18=0), sun=hourly(0, h18=sun_kw), vehicles=CAR | {"min_charge_kw": 4}))
    decided = home.tick(18, None, -sun_kw, roof=Measurement(sun_kw), vehicles=Measurement(0, 20, True))
    assert decided.commands[it("vehicles")].power_kw == pytest.approx(kw, abs=0.01)
    assert decided.commands[ROOF] == Command("auto")


@pytest.mark.parametrize(("limit_kw", "kw"), [(9, 4), (3, 0)])
def test_a_small_duty_runs_a_charger_at_its_least_power_if_the_fuse_allows(limit_kw, kw):
    home = Home(site(grid={"import_limit_kw": limit_kw}, vehicles=CAR | {"min_charge_kw": 4}))
    decided = home.tick(7, 0.3, 0, vehicles=Measurement(0, 39.5, True))
    assert decided.commands[it("vehicles")].power_kw == pytest.approx(kw)


def test_an_appliance_starts_at_a_low_price_and_no_price_stops_it():
    home = Home(site(load=1, flexible_loads=dryer()))
    assert home.tick(9, 0.3, 0, flexible_loads=Measurement(0.002)).commands[it("flexible_loads")] == Command(
        "hold"
    )
    assert home.tick(10, 0.12, 0, flexible_loads=Measurement(0)).commands[it("flexible_loads")] == Command(
        "run", 2
    )
    for hour, needed_kwh, command in ((11, 2, Command("run", 2)), (12, 0, Command("hold"))):
        kw = command.power_kw
        assert (
            home.tick(hour, 9, kw, flexible_loads=Measurement(kw, needed_kwh)).commands[it("flexible_loads")]
            == command
        )


def test_an_appliance_starts_at_its_last_chance_whatever_the_price():
    home = Home(site(grid=DEAR, flexible_loads=dryer(max_kw=hourly(0, h8_22=2))))
    assert demand_at(home.bid(20, 0, flexible_loads=Measurement(0)), 5) == [2]


@pytest.mark.parametrize(("indoor_c", "mode"), [(26, "cool"), (15, "run")])
def test_a_reversible_unit_is_told_which_way_to_work(indoor_c, mode):
    decided = Home(site(heat_pumps=ROOM | {"cop": 3})).tick(12, 0.3, 0, heat_pumps=Measurement(0, indoor_c))
    assert decided.commands[it("heat_pumps")].mode == mode


def test_a_tanks_temperature_is_no_faulty_reading():
    decided = Home(site(heat_pumps=TANK)).tick(12, 0.3, 0, heat_pumps=Measurement(0, 58))
    assert (decided.commands[it("heat_pumps")], decided.warnings) == (Command("hold"), ())
