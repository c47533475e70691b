import pytest

from agents.history.readings import readings_of
from agents.steer.signals import AssetKey, Command, Decision, Measurement, Snapshot
from tests.agents.history.home import BATTERY, ROOF, source

CAR, PUMP, DIESEL = AssetKey("vehicles", "car"), AssetKey("heat_pumps", "pump"), AssetKey("generators", "set")
PLANT = "renewables['roof']"


def test_the_rest_is_the_meter_without_every_other_device():
    site = source(vehicles=[{"name": "car"}], heat_pumps=[{"name": "pump"}], generators=[{"name": "set"}])
    powers = {ROOF: 3.0, BATTERY: -1.0, CAR: 7.0, PUMP: 1.5, DIESEL: 2.0}
    snapshot = Snapshot(3.25, {key: Measurement(kw) for key, kw in powers.items()})
    assert readings_of(snapshot, site, None).power_kw == {"meter": 3.25, "rest": 0.75, PLANT: 3.0}


def test_without_a_devices_power_the_rest_is_a_gap_but_a_car_that_is_away_takes_none():
    site = source(vehicles=[{"name": "car"}])
    assets = {ROOF: Measurement(1.0), CAR: Measurement(level=30.0, plugged_in=False)}
    readings = readings_of(Snapshot(1.0, assets), site, None)
    assert ("rest" in readings.power_kw, readings.unread) == (False, ["batteries['battery']"])
    readings = readings_of(Snapshot(1.0, assets | {BATTERY: Measurement(0.0, 4.0)}), site, None)
    assert (readings.power_kw["rest"], readings.levels) == (2.0, {"batteries['battery']": 4.0})


@pytest.mark.parametrize("meter_kw", [None, float("nan"), float("inf"), 2500.0, "2.5"])
def test_an_absurd_meter_is_no_reading(meter_kw):
    snapshot = Snapshot(meter_kw, {ROOF: Measurement(1.0), BATTERY: Measurement(0.0)})
    assert readings_of(snapshot, source(), None).power_kw == {PLANT: 1.0}


@pytest.mark.parametrize(
    ("seen", "recorded_kw"),
    [(Measurement(2.0), None), (Measurement(2.0, available_kw=5.0), 5.0), (Measurement(1.2), 1.2)],
)
def test_our_own_curtailment_is_never_learnt_as_weather(seen, recorded_kw):
    held_back = Decision(0, 90, "community", {ROOF: Command("limit", 2.0)})
    assert readings_of(Snapshot(0.0, {ROOF: seen}), source(), held_back).power_kw.get(PLANT) == recorded_kw


@pytest.mark.parametrize(
    ("seen", "mode", "recorded_kw"),
    [
        (Measurement(2.0), "auto", 2.0),
        (Measurement(2.0), "run", None),
        (Measurement(2.0, available_kw=0.5), "run", 0.5),
    ],
)
def test_a_flexible_load_shows_its_habit_only_when_left_alone_or_by_saying_it(seen, mode, recorded_kw):
    key, site = AssetKey("flexible_loads", "boiler"), source(flexible_loads=[{"name": "boiler"}])
    readings = readings_of(
        Snapshot(0.0, {key: seen}), site, Decision(0, 90, "alone", {key: Command(mode, 2.0)})
    )
    assert readings.power_kw.get("flexible_loads['boiler']") == recorded_kw
