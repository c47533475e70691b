"""Seeded communities of any size, drawn from open series. Each site gets its own small forecast file."""

import csv
from functools import cache
from pathlib import Path

import numpy as np
from measuring import require

DATE = "2016-04-29"
_LOADS = [f"load_simbench_2016_15min_{kind}.csv" for kind in ("residential", "commercial_a", "agricultural")]
_PLANTS = ["pv_simbench_2016_15min.csv", "wind_simbench_2016_15min_a.csv"]


@cache
def _day(path: Path, date: str) -> tuple[list[str], np.ndarray]:
    require(path)
    with path.open() as file:
        rows = [row for row in csv.reader(file) if row[0].startswith(date)]
    return [row[0] for row in rows], np.array([row[1:] for row in rows], float)


def write_community(
    folder: Path,
    data: Path,
    members: int,
    slots: int,
    topology: str = "pool",
    seed: int = 0,
    date: str = DATE,
    money: float = 1.0,
) -> Path:
    """Sites of 10 to 500 kW with tariffs of their own. Most have a plant, a battery and a flexible load.

    `money` scales the sites' prices and costs, and leaves the market's typical price as it is.
    """
    rng = np.random.default_rng([seed, members])
    folder.mkdir(parents=True, exist_ok=True)
    spot = _day(data / "price_de_2016_hourly.csv", date)[1][:, 0].repeat(4) / 1000
    group = 96 // slots
    starts = _day(data / _LOADS[0], date)[0][::group]

    def draw(files: list[str]) -> np.ndarray:
        table = _day(data / files[rng.integers(len(files))], date)[1]
        return np.maximum(table[:, rng.integers(table.shape[1])], 0)

    text = f'name = "benchmark"\ntimezone = "Europe/Berlin"\ncurrency = "EUR"\nslot_minutes = {15 * group}\n'
    text += f'[market]\ntopology = "{topology}"\nround_seconds = 600\n'
    text += f"min_margin_per_kwh = {0.001 * min(money, 1.0)}\n"  # or it would forbid every trade
    for number in range(members):
        name, peak = f"site{number:04}", round(10 ** rng.uniform(1, 2.7), 1)
        # The first member has a plant and the second has none, so that three already have cause to trade.
        rating = peak * rng.uniform(1, 3) * (number == 0 or (number > 1 and rng.random() < 0.7))
        columns = np.array([peak * draw(_LOADS), rating * draw(_PLANTS), spot + rng.uniform(0.18, 0.23)])
        rows = columns.reshape(3, -1, group).mean(axis=2).T
        lines = [f"{start},{a:.4f},{b:.4f},{c:.5f}\n" for start, (a, b, c) in zip(starts, rows, strict=True)]
        (folder / f"{name}.csv").write_text("start,load_kw,plant_kw,price_eur_per_kwh\n" + "".join(lines))
        (folder / f"{name}.toml").write_text(_site(name, peak, rng, money))
        text += f'[[members]]\nname = "{name}"\nsite = "{name}.toml"\ntrade_limit_kw = {3 * peak:.1f}\n'
    (folder / "community.toml").write_text(text)
    return folder / "community.toml"


def _site(name: str, peak: float, rng: np.random.Generator, money: float) -> str:
    def series(column: str, scale: float = 1.0) -> str:
        return f'{{ file = "{name}.csv", column = "{column}", scale = {scale} }}'

    text = f"[grid]\nimport_limit_kw = {3 * peak:.1f}\nexport_limit_kw = {3 * peak:.1f}\n"
    text += f"sell_price = {0.07 * money}\nbuy_price = {series('price_eur_per_kwh', money)}\n"
    text += f'[[loads]]\nname = "base"\npower_kw = {series("load_kw", 0.8)}\n'
    text += f'[[renewables]]\nname = "plant"\navailable_kw = {series("plant_kw")}\n'
    if rng.random() < 0.6:
        half = round(peak * rng.uniform(0.2, 1), 1)
        text += f'[[batteries]]\nname = "battery"\ncapacity_kwh = {2 * half}\ninitial_kwh = {half}\n'
        text += f"charge_kw = {half}\ndischarge_kw = {half}\ndepth_of_discharge = 0.8\n"
        text += f"wear_per_kwh = {0.01 * money}\ncharge_efficiency = 0.95\ndischarge_efficiency = 0.95\n"
    if rng.random() < 0.6:
        discomfort = money * round(10 ** rng.uniform(-0.5, 0.5) / peak, 5)
        text += f'[[flexible_loads]]\nname = "shiftable"\ndiscomfort = {discomfort}\n'
        for key, share in (("preferred_kw", 0.2), ("min_kw", 0.06), ("max_kw", 0.4)):
            text += f"{key} = {series('load_kw', share)}\n"
    return text
