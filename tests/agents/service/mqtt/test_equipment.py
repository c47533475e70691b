"""Against a real mosquitto."""

import subprocess
import sys
from dataclasses import replace

import pytest

from agents.service.mqtt import open_equipment
from agents.steer.signals import AssetKey, Snapshot
from tests.agents.service.mqtt.home import (
    ASSETS,
    AVAILABILITY,
    COMMAND,
    METER,
    NOON,
    SWITCH,
    Clock,
    agent,
    comes_online,
    community,
    decision,
    site,
)
from tests.mosquitto import Broker, until


@pytest.fixture
def broker(tmp_path):
    with Broker(tmp_path) as running:
        yield running


def test_a_site_without_the_table_has_no_equipment(tmp_path):
    source = site(tmp_path)
    del source.tables["mqtt"]
    with open_equipment(source, community(), "anna", Clock()) as equipment:
        assert equipment is None


def test_readings_arrive_and_age_by_the_given_clock(tmp_path, broker):
    home, clock = broker.client(), Clock()
    home.publish("home/meter", "9999", retain=True)
    with agent(tmp_path, broker.port, clock=clock) as equipment:
        comes_online(home)
        home.publish(f"{SWITCH}/set", "ON")
        home.next(SWITCH, lambda message: message.json["advice_only"])  # so it has seen the retained one
        assert equipment.read().meter_kw is None
        home.publish("home/meter", "1500")
        assert until(lambda: equipment.read().meter_kw) == 1.5
        clock.now += 91
        assert equipment.read().meter_kw is None


def test_a_decision_becomes_commands_a_status_and_a_plan(tmp_path, broker):
    home = broker.client()
    with agent(tmp_path, broker.port, clock=Clock(NOON + 2)) as equipment:
        comes_online(home)
        equipment.apply(replace(decision(), warnings=("the car has no level",)))
        assert home.next(COMMAND).json == {
            "format": 1,
            "mode": "charge",
            "power_kw": 2.5,
            "expires": "2026-06-01T10:01:30+00:00",
            "valid_seconds": 88,
            "advised_mode": "charge",
            "advised_power_kw": 2.5,
        }
        assert home.next("gridpact/anna/vehicles/car/command").json["mode"] == "auto"
        assert home.next("gridpact/anna/status").json == {
            "format": 1,
            "time": "2026-06-01T10:00:00+00:00",
            "course": "community",
            "price_per_kwh": 0.1875,
            "planned_kw": -2.25,
            "advice_only": False,
            "warnings": ["the car has no level"],
        }
        plan = home.next("gridpact/anna/plan", lambda message: message.json["starts"]).json
        assert (plan["meter_kw"], plan["price_per_kwh"], plan["saving"]) == ([1.5, -2.25], [0.2, 0.1], 1.37)

        newcomer = broker.client()
        kept = {message.topic for message in newcomer.messages if message.retained}
        assert {topic for topic in kept if topic.startswith("gridpact")} == {
            AVAILABILITY,
            SWITCH,
            "gridpact/anna/plan",
        }
    assert home.next(COMMAND).json["mode"] == "auto"
    assert home.next(AVAILABILITY).text == "offline"
    assert not home.on("gridpact/anna/loads/house/command")


@pytest.mark.parametrize("bad", [decision(now=NOON - 100), decision(power_kw=float("nan"))])
def test_a_late_or_senseless_command_releases_the_device(tmp_path, broker, bad):
    home = broker.client()
    with agent(tmp_path, broker.port) as equipment:
        comes_online(home)
        equipment.apply(bad)
        assert home.next(COMMAND).json["mode"] == "auto"


def test_names_stay_within_their_level_of_a_topic(tmp_path, broker):
    home, name = broker.client(), "Süd/#1 + 5%"
    with agent(tmp_path, broker.port, name="a/b", assets=ASSETS.replace("garage", name)) as equipment:
        comes_online(home, "gridpact/a%2Fb/availability")
        equipment.apply(decision(device=AssetKey("batteries", name)))
        assert home.next("gridpact/a%2Fb/batteries/Süd%2F%231 %2B 5%25/command").json["mode"] == "charge"


def test_advice_only_shows_the_advice_and_commands_nothing(tmp_path, broker):
    home = broker.client()
    home.publish(f"{SWITCH}/set", "OFF", retain=True)  # left over from long ago
    with agent(tmp_path, broker.port, f"{METER}\nadvice_only = true") as equipment:
        comes_online(home)
        home.publish("home/meter", "1")
        until(lambda: equipment.read().meter_kw)
        equipment.apply(decision())
        command = home.next(COMMAND).json
        assert (command["mode"], command["power_kw"]) == ("auto", 0)
        assert (command["advised_mode"], command["advised_power_kw"]) == ("charge", 2.5)

        home.publish(f"{SWITCH}/set", "OFF")
        home.next(SWITCH, lambda message: not message.json["advice_only"])
        equipment.apply(decision())
        assert home.next(COMMAND).json["mode"] == "charge"

        home.publish(f"{SWITCH}/set", "ON")
        assert home.next(COMMAND).json["mode"] == "auto"  # without waiting for a tick


@pytest.mark.parametrize(
    ("runs", "mode"),
    [
        ([("false", "ON"), ("false", None)], "auto"),
        ([("true", "OFF"), ("true", None)], "charge"),
        ([("false", "OFF"), ("true", None)], "auto"),
        ([("true", "ON"), ("false", None)], "charge"),
        ([("false", "ON"), ("false", "maybe")], "auto"),
    ],
)
def test_the_switch_outlasts_the_agent_until_the_site_file_changes(tmp_path, broker, runs, mode):
    home = broker.client()
    for in_file, word in runs:
        with agent(tmp_path, broker.port, f"{METER}\nadvice_only = {in_file}") as equipment:
            comes_online(home)
            if word:
                home.publish(f"{SWITCH}/set", word)
                home.publish("home/meter", "1")
                until(lambda: equipment.read().meter_kw)
            equipment.apply(decision())
            found = home.next(COMMAND, lambda message: message.json["valid_seconds"]).json
    assert found["mode"] == mode


def test_it_announces_itself_again_when_home_assistant_returns(tmp_path, broker):
    home = broker.client()
    with agent(tmp_path, broker.port, f'{METER}\ndiscovery_prefix = "ha"\nprefix = "x/y"'):
        comes_online(home, "x/y/availability")
        (first,) = [message for message in home.messages if message.topic.startswith("ha/device/")]
        home.publish("ha/status", "online")
        comes_online(home, "x/y/availability")
        assert home.on(first.topic) == [first, first]


def test_discovery_can_be_turned_off(tmp_path, broker):
    home = broker.client()
    with agent(tmp_path, broker.port, f"{METER}\ndiscovery = false"):
        comes_online(home)
    assert not [message for message in home.messages if message.topic.startswith("homeassistant")]


@pytest.mark.slow
def test_nothing_from_an_outage_is_delivered_after_it(tmp_path, broker):
    home = broker.client()
    with agent(tmp_path, broker.port) as equipment:
        comes_online(home)
        home.publish("home/meter", "1500")
        until(lambda: equipment.read().meter_kw)
        broker.kill()
        until(lambda: equipment.read().meter_kw is None)
        equipment.apply(decision("discharge"))
        broker.start()
        home = broker.client()
        comes_online(home)
        equipment.apply(decision("hold", 0))
        assert home.next(COMMAND).json["mode"] == "hold"
        assert home.next("gridpact/anna/plan").json["saving"] == 1.37
        assert any(message.topic.startswith("homeassistant/device/") for message in home.messages)
        home.publish("home/meter", "700")
        assert until(lambda: equipment.read().meter_kw) == pytest.approx(0.7)


@pytest.mark.slow
def test_an_agent_may_start_before_its_broker(tmp_path, broker):
    broker.kill()
    with agent(tmp_path, broker.port) as equipment:
        equipment.apply(decision())
        assert equipment.read() == Snapshot(None)
        broker.start()
        comes_online(broker.client())


@pytest.mark.slow
def test_the_broker_tells_of_a_killed_agent(broker):
    home = broker.client()
    script = f"from tests.agents.service.mqtt.home import agent\nwith agent(None, {broker.port}): input()"
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE) as process:
        try:
            comes_online(home)
        finally:
            process.kill()
    assert home.next(AVAILABILITY).text == "offline"
    assert broker.client().next(AVAILABILITY).text == "offline"
