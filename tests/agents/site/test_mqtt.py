import datetime as dt
import re
import tomllib
from dataclasses import replace
from pathlib import Path

import pytest

from agents.service.mqtt.settings import read_settings
from common.errors import InputError
from common.market.slots import Day
from tests.agents.service.mqtt.home import ASSETS, METER, site

DAY = Day(dt.date(2026, 6, 1), "Europe/Berlin", 60)
POWER = 'power = { topic = "a", unit = "W" }'


def refusal(source):
    """A day's planning and the live agent refuse it in the same words."""
    with pytest.raises(InputError) as planning:
        source.on(DAY, "EUR", print)
    with pytest.raises(InputError) as steering:
        read_settings(source)
    assert planning.value.problems == steering.value.problems
    return str(planning.value)


def test_planning_needs_neither_the_password_nor_the_certificates(tmp_path):
    keys = 'tls = true\nca_certificate = { file = "no.pem" }\nusername = "a"\npassword = { file = "none" }\n'
    assert len(site(tmp_path, keys + METER).on(DAY, "EUR", print).labelled()) == 5


@pytest.mark.parametrize(("tls", "port"), [(False, 1883), (True, 8883)])
def test_the_port_follows_tls(tmp_path, tls, port):
    source = site(tmp_path)
    del source.tables["mqtt"]["port"]
    source.tables["mqtt"]["tls"] = tls
    assert read_settings(source).table.broker_port == port


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("", "mqtt.meter is missing"),
        ('meter = "home/meter"', "mqtt.meter: give a table, as in"),
        ("meter = []", "mqtt.meter: give a table, as in"),
        ('meter = { topic = "home/meter" }', "unit is missing"),
        ('meter = { topic = "home/+/power", unit = "W" }', "'home/+/power' holds a wildcard"),
        ('meter = { topic = "home/#", unit = "W" }', "holds a wildcard"),
        ('meter = { topic = "", unit = "W" }', "is no topic"),
        ('meter = { topic = "a\\nb", unit = "W" }', "is no topic"),
        ('meter = { topic = "a ", unit = "W" }', "ends with a space"),
        ('meter = { topic = "a", unit = "kWh" }', "unit is 'kWh', but should be 'W', 'kW' or 'MW'"),
        ('meter = { topic = "a", unit = "W", feild = "p" }', "did you mean 'field'?"),
        ('meter = { topic = "a", unit = "W", field = "a..b" }', "names no field"),
        ('meter = { topic = "a", unit = "W", time_field = "t" }', "time_field needs a JSON payload"),
        ('meter = { topic = "a", unit = "W", on_change = true }', "a dead meter would go unnoticed"),
        (f"{METER}\nstale_seconds = 0", "mqtt.stale_seconds is 0"),
        (f'{METER}\nprefix = "home/"', "nor end with /"),
        (f'{METER}\nprefix = "home/#"', "holds a wildcard"),
        (f'{METER}\nca_certificate = {{ file = "ca.pem" }}', "add tls = true"),
        (f'{METER}\ntls = true\nclient_key = {{ file = "k" }}', "client_key needs a client_certificate"),
        (f'{METER}\npassword = {{ env = "P" }}', "password needs a username"),
        (f"{METER}\n[mqtt.batteries.garag]\n{POWER}", "is named 'garag'; did you mean 'garage'?"),
        (f"{METER}\n[mqtt.generators.diesel]\n{POWER}", "add it under [[generators]]"),
        (f"{METER}\n[mqtt.battery.garage]\n{POWER}", "did you mean 'batteries'?"),
        (
            f'{METER}\n[mqtt.batteries.garage]\nplugged_in = {{ topic = "a" }}',
            "unknown key mqtt.batteries.garage",
        ),
        (f'{METER}\n[mqtt.heat_pumps.heat]\nlevel = {{ topic = "a", unit = "%" }}', "should be '°C'"),
        (f'{METER}\n[mqtt.vehicles.car]\nplugged_in = {{ topic = "a", plugged = ["OFF"] }}', "means both"),
    ],
)
def test_a_slip_is_named_with_its_way_out(tmp_path, keys, words):
    assert words in refusal(site(tmp_path, keys))


def test_an_unknown_asset_is_not_hidden_by_another_fault(tmp_path):
    said = refusal(site(tmp_path, f"[mqtt.batteries.shed]\n{POWER}"))
    assert "meter is missing" in said and "'shed'" in said


@pytest.mark.parametrize("given", ['"s3cret"', '["s3cret"]', '{ value = "s3cret" }', '{ env = ["s3cret"] }'])
def test_a_password_in_the_file_is_refused_and_not_repeated(tmp_path, given):
    source = site(tmp_path, f'{METER}\nusername = "anna"\npassword = {given}')
    assert "mqtt.password" in refusal(source) and "s3cret" not in refusal(source)
    assert "s3cret" not in refusal(replace(source, tables=source.tables | {"mqtt": [{"password": "s3cret"}]}))


@pytest.mark.parametrize("host", ["mqtt://anna:s3cret@localhost", "localhost:1883", "a..b", "", "x" * 64])
def test_a_host_is_a_name_alone(tmp_path, host):
    said = refusal(site(tmp_path, host=host))
    assert "mqtt.host: give a name or an address alone" in said and "s3cret" not in said


def test_the_manuals_example_is_valid(tmp_path):
    manual = (Path(__file__).parents[3] / "docs" / "reference" / "devices.md").read_text()
    example = re.search(r"```toml\n(.*?)```", manual, re.S)[1]
    source = replace(site(tmp_path), tables=tomllib.loads(ASSETS + example))
    assert len(list(source.on(DAY, "EUR", print).mqtt.assets())) == 3
