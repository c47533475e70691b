"""The thread, with a real broker and no house."""

import time

import pytest
import tomlkit
from structlog.testing import capture_logs

from agents.service.live import LiveLoop
from common.protocol.keys import SecretKey
from common.system.roster import Roster
from tests.agents.history.home import DAY, TABLES
from tests.mosquitto import Broker, until
from tests.processes import free_port


def roster_in(folder, key, live_seconds):
    tables = {
        "name": "street",
        "timezone": "Europe/Berlin",
        "currency": "EUR",
        "market": {"topology": "pool", "settlement": "metered", "live_seconds": live_seconds},
        "house": {"address": f"tcp://127.0.0.1:{free_port()}", "public_key": str(SecretKey().public)},
        "members": [{"name": "home", "trade_limit_kw": 10, "public_key": str(key.public)}],
    }
    (folder / "community.toml").write_text(tomlkit.dumps(tables))
    return Roster.read(folder / "community.toml")


@pytest.mark.parametrize(("live_seconds", "course"), [(30, "alone"), (0, "released")])
def test_a_mended_site_file_is_taken_up_and_stopping_hands_the_devices_back(tmp_path, live_seconds, course):
    site, key, began = tmp_path / "home.toml", SecretKey(), time.monotonic()
    roster = roster_in(tmp_path, key, live_seconds)
    power = {"topic": "home", "field": "kw", "unit": "kW"}

    def clock():
        return DAY.edges[0] + 100 * (time.monotonic() - began)

    with Broker(tmp_path) as broker, capture_logs() as logs:
        devices = broker.client()
        mqtt = {
            "host": "127.0.0.1",
            "port": broker.port,
            "stale_seconds": 3600,
            "meter": power,
            "batteries": {"battery": {"power": power, "level": power | {"unit": "kWh"}}},
        }
        site.write_text(tomlkit.dumps(TABLES | {"mqtt": mqtt | {"port": "wrong"}}))

        def has_course():
            loop.follow(roster, key)
            devices.publish("home", {"kw": 2})
            return any(each.json["course"] == course for each in devices.on("gridpact/home/status"))

        with LiveLoop("home", site, tmp_path, clock, None) as loop:
            loop.follow(roster, key)
            until(lambda: any("mqtt.port" in each["event"] for each in logs))
            site.write_text(tomlkit.dumps(TABLES | {"mqtt": mqtt}))
            until(has_course)
            until(lambda: (tmp_path / "history").exists())
        devices.next("gridpact/home/availability", lambda message: message.text == "offline")
        assert devices.on("gridpact/home/batteries/battery/command")[-1].json["mode"] == "auto"
