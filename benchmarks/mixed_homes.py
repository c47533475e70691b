"""Nine measured homes on three tariffs, some with batteries, cars and heat pumps.

Loads and PV are CityLearn's, and spot prices Energinet's. The equipment and the weather are made up.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import tomlkit
from measuring import SHARED

FIRST, LAST = "2016-08-29", "2017-07-30"
LOADS, PV = (SHARED / f"data/{kind}_citylearn_17homes_hourly.csv" for kind in ("load", "pv"))
SPOT = {"file": str(SHARED / "data/price_dk2_on_citylearn_hourly.csv"), "column": "price_per_kwh"}
TARIFFS = (
    {"buy_price": [0.22] * 15 + [0.54] * 5 + [0.22] * 4, "sell_price": 0.05},
    {"buy_price": 0.30, "sell_price": 0.08},
    {"buy_price": SPOT | {"add": 0.18}, "sell_price": SPOT},
)
BATTERY = {"capacity_kwh": 8, "charge_kw": 4, "discharge_kw": 4, "initial_kwh": 4, "wear_per_kwh": 0.01}
LOSSES = {"charge_efficiency": 0.95, "discharge_efficiency": 0.95}
STAY = {"arrive": "17:00", "depart": "07:00", "arrival_kwh": 35, "departure_kwh": 45}
PUMP = {"max_kw": 3, "cop": 3.2, "heat_loss_kw_per_c": 0.18, "heat_capacity_kwh_per_c": 7}
COMFORT = {"min_c": 20, "max_c": 22.5, "initial_c": 20, "outdoor_c": {"file": "weather.csv"}}
# By home: kW of PV, and its equipment. Home n has tariff n % 3.
HOMES = (
    (6, "batteries vehicles"),
    (0, "vehicles heat_pumps"),
    (8, "batteries heat_pumps"),
    (5, "heat_pumps"),
    (9, "batteries"),
    (0, "vehicles"),
    (0, ""),
    (7, "vehicles"),
    (5, "batteries vehicles heat_pumps"),
)
EQUIPMENT = {
    "batteries": BATTERY | LOSSES,
    "vehicles": {"capacity_kwh": 60, "charge_kw": 7, "stays": [STAY]},
    "heat_pumps": PUMP | COMFORT,
}


def write_weather(path: Path) -> None:
    """A yearly and a daily wave, with spells that last for days."""
    times = pd.read_csv(LOADS, usecols=[0]).iloc[:, 0]
    hours = np.arange(len(times))
    spells = pd.Series(np.random.default_rng(0).normal(0, 30, len(times))).ewm(span=96, adjust=False).mean()
    celsius = 12 + 8 * np.cos(2 * np.pi * hours / 8760) + 4 * np.cos(2 * np.pi * (hours - 15) / 24) + spells
    pd.DataFrame({"time": times, "outdoor [°C]": celsius.round(1)}).to_csv(path, index=False)


def write_mixed_homes(folder: Path) -> Path:
    folder.mkdir(parents=True)
    write_weather(folder / "weather.csv")
    members = []
    for number, (pv_kw, kinds) in enumerate(HOMES):
        name = f"home{number + 1:02}"
        site = {kind: [{"name": "it", **EQUIPMENT[kind]}] for kind in kinds.split()}
        site["loads"] = [{"name": "home", "power_kw": {"file": str(LOADS), "column": f"{name}_load_kw"}}]
        sun = {"file": str(PV), "column": f"{name}_pv_kw_per_kwp", "scale": pv_kw}
        site["renewables"] = [{"name": "pv", "available_kw": sun}] * bool(pv_kw)
        grid = {"import_limit_kw": 40, "export_limit_kw": 40, **TARIFFS[number % 3]}
        (folder / f"{name}.toml").write_text(tomlkit.dumps({"grid": grid, **site}), encoding="utf-8")
        members.append({"name": name, "site": f"{name}.toml", "trade_limit_kw": 40})
    terms = {"name": "mixed-homes", "timezone": "Etc/GMT+8", "currency": "USD", "members": members}
    (folder / "community.toml").write_text(
        tomlkit.dumps(terms | {"market": {"topology": "pool", "settlement": "metered", "live_seconds": 30}})
    )
    return folder / "community.toml"
