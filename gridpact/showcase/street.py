"""The demo's community: who lives there, and the files that say so."""

import datetime as dt
from dataclasses import dataclass

import jinja2

from common.market.slots import zone

TIMEZONE = "Europe/Berlin"
START = dt.datetime(2026, 6, 1, tzinfo=zone(TIMEZONE))
GATE = START.replace(hour=20)  # late, so that the homes have recorded most of a day by then
PLANNED_DAY = START + dt.timedelta(days=1)
TICK_SECONDS = 900
BUY_PRICE, SELL_PRICE = 0.32, 0.08

STORE_KW = 4.0  # of a battery, either way, and of the car's charger
EFFICIENCY = 0.95
CAR_ARRIVES, CAR_LEAVES = 13, 7  # o'clock
CAR_ARRIVAL_KWH, CAR_DEPARTURE_KWH = 24.0, 36.0


@dataclass(frozen=True)
class Household:
    name: str
    load_kw: float  # its mean
    roof_kw: float = 0.0
    battery_kwh: float = 0.0
    car_kwh: float = 0.0


HOUSEHOLDS = (
    Household("anna", 0.5, roof_kw=6.0, battery_kwh=10.0),
    Household("ben", 0.4, roof_kw=5.0),
    Household("cleo", 0.7, battery_kwh=8.0),
    Household("dev", 0.6, car_kwh=50.0),
)


def render(template: str, **values: object) -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("gridpact.showcase"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    return templates.get_template(f"{template}.j2").render(values)


def street_files(broker: str, port: int) -> dict[str, str]:
    """By name: the community file, without keys, and each site file."""
    files = {
        "community.toml": render(
            "community.toml", homes=HOUSEHOLDS, timezone=TIMEZONE, gate=GATE, tick_seconds=TICK_SECONDS
        )
    }
    for home in HOUSEHOLDS:
        files[f"{home.name}.toml"] = render(
            "site.toml",
            home=home,
            broker=broker,
            port=port,
            prices=(BUY_PRICE, SELL_PRICE),
            store_kw=STORE_KW,
            efficiency=EFFICIENCY,
            stay=(CAR_ARRIVES, CAR_LEAVES, CAR_ARRIVAL_KWH, CAR_DEPARTURE_KWH),
        )
    return files
