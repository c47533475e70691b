import json
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st
from structlog.testing import capture_logs

from agents.service.mqtt.readings import Readings
from agents.service.mqtt.settings import read_settings
from agents.steer.signals import Measurement
from tests.agents.service.mqtt.home import CAR, GARAGE, HEAT, METER, NOON, ROOF, site

FIELD = 'meter = { topic = "home/meter", unit = "kW", field = "p" }'
TIMED = 'meter = { topic = "home/meter", unit = "kW", field = "p", time_field = "t" }'


def readings(keys):
    return Readings(read_settings(site(None, keys)), 30, ZoneInfo("Europe/Berlin"))


def tell(found, payload, topic="home/meter", retained=False, now=NOON):
    payload = json.dumps(payload) if isinstance(payload, dict) else payload
    found.hear(topic, payload.encode() if isinstance(payload, str) else payload, retained, now)
    return found.snapshot(now)


@pytest.mark.parametrize(
    ("keys", "payload", "kw"),
    [
        ('unit = "W"', "1250", 1.25),
        ('unit = "W"', ' "-1.25e3"\r\n', -1.25),
        ('unit = "MW", invert = true', "0.002", -2),
        ('unit = "W", field = "ENERGY.Power"', {"ENERGY": {"Power": 300}}, 0.3),
        ('unit = "W", field = "emeters.1.power"', {"emeters": [{"power": 1}, {"power": "20"}]}, 0.02),
        ('unit = "W", field = ["SML", "16.7.0"]', {"SML": {"16.7.0": -40}}, -0.04),
    ],
)
def test_a_power_comes_out_in_kw_and_in_our_sign(keys, payload, kw):
    assert tell(readings(f'meter = {{ topic = "home/meter", {keys} }}'), payload).meter_kw == pytest.approx(
        kw
    )


def test_import_and_export_add_up_once_both_are_known():
    found = readings('meter = [{ topic = "in", unit = "kW" }, { topic = "out", unit = "W", invert = true }]')
    assert tell(found, "0.5", "in").meter_kw is None
    assert tell(found, "2000", "out").meter_kw == -1.5


def test_one_payload_serves_several_assets():
    found = readings(
        METER
        + """
        batteries.garage.power = { topic = "all", field = "bat", unit = "W", invert = true }
        batteries.garage.level = { topic = "all", field = "soc", unit = "%" }
        vehicles.car.level = { topic = "all", field = "soc", unit = "%" }
        vehicles.car.plugged_in = { topic = "all", field = "plug" }
        heat_pumps.heat.level = { topic = "all", field = "room", unit = "°F" }
        renewables.roof.available = { topic = "all", field = "sun", unit = "kW" }
        """
    )
    assert tell(found, {"bat": 500, "soc": 40, "plug": True, "room": 68, "sun": 3}, "all").assets == {
        GARAGE: Measurement(power_kw=-0.5, level=4),
        CAR: Measurement(level=40, plugged_in=True),  # two cars of 50 kWh
        HEAT: Measurement(level=20),
        ROOF: Measurement(available_kw=3),
    }


@pytest.mark.parametrize(("payload", "plugged"), [("A", False), ("b", True), ("C", True), ("F", None)])
def test_a_charge_point_can_have_its_own_words(payload, plugged):
    keys = '\nvehicles.car.plugged_in = { topic = "evse", plugged = ["B", "C"], unplugged = ["A"] }'
    assert tell(readings(METER + keys), payload, "evse").assets[CAR].plugged_in is plugged


@pytest.mark.parametrize(
    "payload",
    ["", "unavailable", "nan", "inf", "1e999", "1,5", "1_0", "12 W", b"\xff\xfe", '{"p": 1}', "1" * 10**6],
    ids=lambda payload: repr(payload[:12]),
)
def test_a_bad_payload_ends_the_good_reading_before_it(payload):
    found = readings(METER)
    assert tell(found, "1000").meter_kw == 1
    assert tell(found, payload).meter_kw is None


@pytest.mark.parametrize(
    "payload",
    [
        '{"p": null}',
        '{"p": NaN}',
        '{"p": true}',
        '{"p": [1]}',
        '{"p": 1',
        "5",
        "[" * 10**5,
        f'{{"p": {"9" * 400}}}',
    ],
    ids=lambda payload: payload[:12],
)
def test_so_does_a_bad_field(payload):
    found = readings(FIELD)
    assert tell(found, {"p": 1}).meter_kw == 1
    assert tell(found, payload).meter_kw is None


def test_a_payload_without_the_field_neither_ends_nor_renews_a_reading():
    found = readings(FIELD)
    tell(found, {"p": 1})
    assert tell(found, {"volts": 230}, now=NOON + 80).meter_kw == 1
    assert found.snapshot(NOON + 100).meter_kw is None


@given(
    st.recursive(
        st.none() | st.booleans() | st.floats() | st.integers() | st.text() | st.datetimes().map(str),
        lambda inner: st.lists(inner) | st.dictionaries(st.sampled_from("pt"), inner),
    )
)
def test_no_payload_raises(document):
    kw = tell(readings(TIMED), json.dumps(document)).meter_kw
    assert kw is None or abs(kw) < float("inf")


@pytest.mark.parametrize(
    ("keys", "limit"),
    [
        (METER, 90),
        (f"{METER}\nstale_seconds = 20", 20),
        ('stale_seconds = 20\nmeter = { topic = "home/meter", unit = "W", stale_seconds = 300 }', 300),
    ],
)
def test_a_reading_goes_stale(keys, limit):
    found = readings(keys)
    tell(found, "1000")
    assert [found.snapshot(NOON + age).meter_kw for age in (limit, limit + 1, -limit - 1)] == [1, None, None]


def test_a_retained_reading_of_unknown_age_is_not_used():
    found = readings(METER)
    with capture_logs() as logs:
        assert tell(found, "1000", retained=True).meter_kw is None
        assert not logs  # a fresh one may follow
        found.snapshot(NOON + 100)
    assert "only a retained one" in logs[0]["event"]


def test_a_flexible_load_can_say_what_it_needs_and_would_use():
    keys = """
        flexible_loads.pump.level = { topic = "pump", field = "left", unit = "Wh" }
        flexible_loads.pump.available = { topic = "pump", field = "wish", unit = "W" }
        [[flexible_loads]]
        name = "pump"
    """
    (found,) = tell(readings(METER + keys), {"left": 3000, "wish": 500}, "pump").assets.values()
    assert found == Measurement(level=3, available_kw=0.5)


@pytest.mark.parametrize("retained", [True, False])
@pytest.mark.parametrize(
    ("time", "kw"),
    [
        ("2026-06-01T11:59:30", 1),  # in the community's zone
        ("2026-06-01T09:59:30Z", 1),
        (NOON - 30, 1),
        ((NOON - 30) * 1000, 1),
        ("2026-06-01T11:50:00", None),
        ("2026-06-01T11:59:30Z", None),
        ("noon", None),
    ],
)
def test_a_reading_with_a_time_is_as_old_as_it_says(time, kw, retained):
    assert tell(readings(TIMED), {"p": 1, "t": time}, retained=retained).meter_kw == kw


def test_a_reading_sent_on_change_lasts_while_the_broker_does():
    found = readings(METER + '\nbatteries.garage.level = { topic = "soc", unit = "Wh", on_change = true }')
    tell(found, "7000", "soc", retained=True)
    assert found.snapshot(NOON + 10**6).assets[GARAGE].level == 7
    found.forget()
    assert found.snapshot(NOON).assets[GARAGE].level is None


def test_a_flapping_sensor_is_reported_once_an_hour():
    found = readings(METER)
    with capture_logs() as logs:
        for second in range(0, 7200, 10):
            tell(found, "unknown" if second % 20 else "5", now=NOON + second)
    said = "mqtt.meter: no reading from 'home/meter': 'unknown' is not a number"
    assert [entry["event"] for entry in logs] == [said, said]
