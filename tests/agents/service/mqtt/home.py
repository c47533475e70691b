"""One home with a broker, for the tests of MQTT and of Home Assistant."""

import tomllib
from dataclasses import dataclass

from agents.service.mqtt import open_equipment
from agents.site.file import SiteSource
from agents.steer.signals import AssetKey, Command, Decision, Outlook
from common.market.community import Community

NOON = 1_780_308_000.0  # 2026-06-01T12:00:00+02:00
GARAGE, CAR = AssetKey("batteries", "garage"), AssetKey("vehicles", "car")
HEAT, ROOF = AssetKey("heat_pumps", "heat"), AssetKey("renewables", "roof")
COMMAND = "gridpact/anna/batteries/garage/command"
AVAILABILITY = "gridpact/anna/availability"
SWITCH = "gridpact/anna/advice_only"
METER = 'meter = { topic = "home/meter", unit = "W" }'
OUTLOOK = Outlook(("2026-06-01T11:00:00+02:00", "2026-06-01T12:00:00+02:00"), (1.5, -2.25), (0.2, 0.1), 1.37)

ASSETS = """
[grid]
import_limit_kw = 20
export_limit_kw = 20
buy_price = 0.3
sell_price = 0.08
[[loads]]
name = "house"
power_kw = 1
[[renewables]]
name = "roof"
available_kw = 2
[[batteries]]
name = "garage"
capacity_kwh = 10
charge_kw = 5
discharge_kw = 5
initial_kwh = 5
[[vehicles]]
name = "car"
count = 2
capacity_kwh = 50
charge_kw = 11
stays = [{ arrive = "09:00", depart = "17:00", arrival_kwh = 20, departure_kwh = 30 }]
[[heat_pumps]]
name = "heat"
max_kw = 3
cop = 3
outdoor_c = 10
heat_loss_kw_per_c = 0.2
heat_capacity_kwh_per_c = 10
min_c = 19
max_c = 23
initial_c = 21
"""


@dataclass
class Clock:
    now: float = NOON

    def __call__(self):
        return self.now


def community():
    return Community.model_validate(
        {
            "name": "street",
            "timezone": "Europe/Berlin",
            "currency": "EUR",
            "market": {"topology": "pool", "settlement": "metered", "live_seconds": 30},
            "members": [{"name": name, "trade_limit_kw": 10} for name in ("anna", "ben", "cem")],
        }
    )


def site(folder, keys=METER, port=1883, assets=ASSETS, host="127.0.0.1"):
    return SiteSource(
        tomllib.loads(f'{assets}\n[mqtt]\nhost = "{host}"\nport = {port}\n{keys}'), folder, "site.toml"
    )


def agent(folder, port, keys=METER, clock=None, name="anna", **options):
    return open_equipment(site(folder, keys, port, **options), community(), name, clock or Clock())


def decision(mode="charge", power_kw=2.5, now=NOON, seconds=90, device=GARAGE, outlook=OUTLOOK):
    return Decision(now, now + seconds, "community", {device: Command(mode, power_kw)}, 0.1875, (), outlook)


def comes_online(home, topic=AVAILABILITY):
    home.next(topic, lambda message: message.text == "online")
