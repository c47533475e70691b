"""Discovery and the blueprint in a real Home Assistant, which `make test-home-assistant` installs."""

import json
import os
import re
import shutil
import subprocess
import threading
import time
from pathlib import Path

import pytest
import yaml

from agents.steer.signals import AssetKey
from tests.agents.service.mqtt.home import ASSETS, AVAILABILITY, COMMAND, agent, decision
from tests.mosquitto import Broker, until

PYTHON = os.environ.get("HOME_ASSISTANT_PYTHON")
BLUEPRINT = Path(__file__).parents[3] / "deploy" / "home-assistant" / "gridpact-device.yaml"
SENSOR, SWITCH = "sensor.gridpact_anna_garage_command", "switch.gridpact_anna_advice_only"
LONG = 3600  # a command that does not expire during a test

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not PYTHON, reason="needs Home Assistant: make test-home-assistant"),
]


def report(did):
    data = {"did": did, "mode": "{{ mode }}", "watts": "{{ power_w }}", "evcc": "{{ evcc_mode }}"}
    return [{"event": "device", "event_data": data}]


class HomeAssistant:
    def __init__(self, folder, broker_port):
        self._folder, self._broker_port = folder, broker_port
        self.log = folder / "log"
        (folder / "blueprints" / "automation").mkdir(parents=True)
        shutil.copy(BLUEPRINT, folder / "blueprints" / "automation")
        self.configure("garage")

    def configure(self, alias, *others, **changes):
        given = {
            "command": SENSOR,
            "modes": ["self_consume", "hold", "charge", "discharge"],
            "release": report("release"),
            "self_consume": [*report("self_consume"), {"delay": LONG}],
            "hold": [*report("hold"), {"action": "inverter.is_offline"}],
            "charge": report("charge"),
            "discharge": report("discharge"),
        }
        ours = {
            "id": "a",
            "alias": alias,
            "use_blueprint": {"path": BLUEPRINT.name, "input": given | changes},
        }
        settings = {"automation": [ours, *others]}
        (self._folder / "configuration.yaml").write_text(yaml.safe_dump(settings))

    def start(self):
        self.states, self.deeds, self._started = {}, [], False
        with self.log.open("a") as log:
            command = [
                PYTHON,
                Path(__file__).with_name("hass.py"),
                self._folder,
                str(self._broker_port),
            ]
            self._process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log, text=True
            )
        self._reader = threading.Thread(target=self._read)
        self._reader.start()
        until(lambda: self._started or self._process.poll() is not None, "Home Assistant", 300)
        assert self._started, self.log.read_text()

    def _read(self):
        for said in map(json.loads, self._process.stdout):
            if "entity" in said:
                self.states[said["entity"]] = said
            elif "device" in said:
                self.deeds.append(said["device"])
            else:
                self._started = True

    def state(self, entity):
        return self.states.get(entity, {}).get("state")

    def shows(self, entity, state):
        until(lambda: self.state(entity) == state, f"{entity} to be {state}")
        return self.states[entity]["attributes"]

    def does(self, deed):
        """Releases may come in between; any other deed is a failure."""
        while (done := until(lambda: self.deeds and self.deeds.pop(0), deed))["did"] != deed:
            assert done["did"] == "release"
        return done

    def call(self, domain, service, **data):
        print(json.dumps([domain, service, data]), file=self._process.stdin, flush=True)

    def stop(self, kill=False):
        if kill:
            self._process.kill()
        self._process.stdin.close()
        self._process.wait(120)
        self._reader.join()


@pytest.fixture
def broker(tmp_path):
    with Broker(tmp_path) as running:
        yield running


@pytest.fixture
def hass(tmp_path, broker):
    running = HomeAssistant(tmp_path / "hass", broker.port)
    try:
        running.start()
        yield running
    finally:
        running.stop(kill=True)
        print(running.log.read_text())


@pytest.fixture
def equipment(tmp_path, broker, hass):
    with agent(tmp_path, broker.port, clock=time.time) as running:
        hass.shows(SWITCH, "off")
        yield running


def tick(equipment, mode="charge", power_kw=2.5, seconds=LONG, **options):
    equipment.apply(decision(mode, power_kw, time.time(), seconds, **options))


def take_over(hass, equipment):
    """Ticks until Home Assistant listens, as an agent would."""

    def heard():
        tick(equipment, "discharge")
        time.sleep(0.5)
        return hass.state(SENSOR) == "discharge"

    until(heard, "the first command")
    tick(equipment)
    until(lambda: hass.deeds and hass.deeds[-1]["did"] == "charge", "charging")
    hass.deeds.clear()


def test_the_site_appears_with_its_price_plan_saving_and_switch(hass, equipment):
    take_over(hass, equipment)
    assert hass.shows("sensor.gridpact_anna_price", "0.1875")["unit_of_measurement"] == "EUR/kWh"
    assert hass.shows("sensor.gridpact_anna_saving", "1.37")["unit_of_measurement"] == "EUR"
    assert hass.shows("sensor.gridpact_anna_course", "community")["warnings"] == []
    assert hass.shows("sensor.gridpact_anna_plan", "-2.25")["meter_kw"] == [1.5, -2.25]
    hass.shows("sensor.gridpact_anna_car_command", "auto")

    hass.call("switch", "turn_on", entity_id=SWITCH)
    hass.shows(SWITCH, "on")
    hass.does("release")
    for power_kw in (1.0, 4.0):
        tick(equipment, "discharge", power_kw, outlook=None)
        hass.shows("sensor.gridpact_anna_garage_advised_power", str(power_kw))
    hass.shows("sensor.gridpact_anna_garage_advice", "discharge")
    hass.shows("sensor.gridpact_anna_saving", "unknown")
    hass.shows("sensor.gridpact_anna_plan", "unknown")

    hass.call("switch", "turn_off", entity_id=SWITCH)
    hass.shows(SWITCH, "off")
    tick(equipment)
    until(lambda: hass.deeds)
    assert hass.deeds == [{"did": "charge", "mode": "charge", "watts": 2500, "evcc": "charge"}]
    assert not re.findall(
        r"^[A-Z]+:homeassistant\S*\.(?:mqtt|sensor|automation|template).*", hass.log.read_text(), re.M
    )


def test_any_name_makes_a_device(tmp_path, broker, hass):
    name = "Süd/#1 {{ 1/0 }}"
    with agent(tmp_path, broker.port, clock=time.time, assets=ASSETS.replace("garage", name)) as equipment:
        sensor = "sensor.gridpact_anna_sud_1_1_0_command"
        device = AssetKey("batteries", name)
        until(lambda: tick(equipment, device=device) or hass.state(sensor) == "charge", sensor)
        assert hass.states[sensor]["attributes"]["friendly_name"] == f"gridpact anna {name} command"


def test_a_command_ends_at_its_expiry_even_if_its_actions_fail_or_hang(hass, equipment):
    take_over(hass, equipment)
    for mode, evcc in (("charge", "charge"), ("hold", "hold"), ("self_consume", "normal")):
        sent = time.time()
        tick(equipment, mode, seconds=5)
        assert hass.does(mode)["evcc"] == evcc
        assert hass.does("release") == {"did": "release", "mode": "auto", "watts": 0, "evcc": "normal"}
        assert time.time() >= sent + 4  # the expiry is in whole seconds
        assert hass.state(SENSOR) == mode


def test_a_doubtful_command_releases_the_device(broker, hass, equipment):
    home = broker.client()
    take_over(hass, equipment)
    good = home.next(COMMAND).json | {"mode": "hold"}
    for change in (
        {"mode": "run"},  # it has no actions
        {"format": 2},
        {"expires": "2020-01-01T00:00:00+00:00"},
        {"expires": "2999-01-01T00:00:00+00:00", "valid_seconds": 0},
    ):
        home.publish(COMMAND, good | change)
        hass.does("release")
        tick(equipment)
        hass.does("charge")


def test_a_dead_agent_or_broker_releases_the_device(broker, hass, equipment):
    take_over(hass, equipment)
    home = broker.client()
    home.publish(AVAILABILITY, "offline")  # the agent's will
    hass.does("release")
    home.publish(AVAILABILITY, "online")
    take_over(hass, equipment)

    broker.kill()
    hass.does("release")
    broker.start()
    take_over(hass, equipment)


def test_the_expiry_outlasts_a_reload(hass, equipment):
    take_over(hass, equipment)
    hass.configure("edited")
    tick(equipment, seconds=15)
    hass.does("charge")
    hass.call("automation", "reload")
    until(lambda: hass.deeds and hass.deeds[-1]["did"] == "release", "the release")
    assert hass.states["automation.garage"]["attributes"]["friendly_name"] == "edited"


def test_home_assistant_releases_the_device_as_it_stops_and_after_a_crash(broker, hass, equipment):
    home = broker.client()
    take_over(hass, equipment)
    hass.stop()
    assert [deed["did"] for deed in hass.deeds][-1:] == ["release"]

    (config,) = {message.topic for message in home.messages if message.topic.endswith("/config")}
    home.publish(config, "", retain=True)  # so only the agent can tell it again
    hass.start()
    take_over(hass, equipment)

    hass.stop(kill=True)
    hass.start()
    hass.does("release")
    take_over(hass, equipment)


def test_the_manuals_examples_work(broker, hass, equipment):
    manual = (BLUEPRINT.parents[2] / "docs" / "how-to" / "home-assistant.md").read_text()
    readings, battery, evcc = map(yaml.safe_load, re.findall(r"```yaml\n(.*?)```", manual, re.S))
    home = broker.client()
    take_over(hass, equipment)
    hass.configure("evcc", readings, battery, modes=["hold", "charge"], hold=evcc, charge=evcc, release=evcc)
    hass.call("automation", "reload")
    hass.shows("automation.garage_battery", "on")
    for mode, word in (("charge", "charge"), ("discharge", "normal"), ("hold", "hold"), ("auto", "normal")):
        tick(equipment, mode)
        home.next("evcc/site/batteryMode/set", lambda message, word=word: message.text == word)
    assert home.next("home/readings").json == dict.fromkeys(("meter", "battery", "soc"), "unknown")
