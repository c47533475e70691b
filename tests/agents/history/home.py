"""A home with no data files, and days of its readings."""

import datetime as dt
from pathlib import Path

from agents.history.readings import readings_of
from agents.history.recorder import Recorder
from agents.history.store import History
from agents.site.file import SiteSource
from agents.steer.signals import AssetKey, Measurement, Snapshot
from common.market.community import Community

COMMUNITY = Community.model_validate(
    {
        "name": "street",
        "timezone": "Europe/Berlin",
        "currency": "EUR",
        "market": {"topology": "pool", "settlement": "metered", "live_seconds": 900},
        "members": [{"name": "home", "trade_limit_kw": 10}],
    }
)
DAY = COMMUNITY.day(dt.date(2026, 6, 10))
ROOF, BATTERY = AssetKey("renewables", "roof"), AssetKey("batteries", "battery")
TABLES = {
    "grid": {"import_limit_kw": 10, "export_limit_kw": 10, "buy_price": 0.3, "sell_price": 0.1},
    "loads": [{"name": "house", "power_kw": {"history": "live"}}],
    "renewables": [{"name": "roof", "available_kw": {"history": "live"}}],
    "batteries": [
        {"name": "battery", "capacity_kwh": 10, "charge_kw": 4, "discharge_kw": 4, "initial_kwh": "live"}
    ],
}


def source(**tables):
    return SiteSource(TABLES | tables, Path(), "home.toml")


def usual(seconds, level=6.5):
    """The house takes 0.5 kW and 2 kW from 18:00; the roof gives 3 kW from 10:00 to 16:00."""
    hour = (seconds - 1 - DAY.edges[0]) / 3600 % 24
    load_kw, sun_kw, charge_kw = 2.0 if hour >= 18 else 0.5, 3.0 if 10 <= hour < 16 else 0.0, 0.25
    return Snapshot(
        load_kw - sun_kw + charge_kw, {ROOF: Measurement(sun_kw), BATTERY: Measurement(charge_kw, level)}
    )


def record(state, first_hour, last_hour, look=usual, site=None):
    """The hours count from the start of DAY."""
    recorder = Recorder(History(state))
    for seconds in range(DAY.edges[0] + 3600 * first_hour, DAY.edges[0] + 3600 * last_hour + 1, 3600):
        readings = readings_of(look(seconds), site or source(), None)
        recorder.add(seconds, 3600, readings.power_kw, readings.levels)
