"""How well the house of a sealed pool can guess a member's net load, against someone outside.

Pools of measured homes plan and settle days through the real machines, with forecasts that come true, which
is the worst case. A ridge regression learns to guess a home's hour from what an observer holds, and is
scored on homes that it has not seen. docs/explanation/privacy.md has the figures.
"""

import argparse
import datetime as dt
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from measuring import SHARED, require

from agents.settle.machine import Stance
from agents.settle.readings import Readings
from agents.site.file import SiteSource
from clearinghouse.rounds.attempt import Attempt
from clearinghouse.rounds.dialogue import POOL
from common.market.community import Community
from common.market.slots import Vector
from gridpact.cli import use_one_thread
from gridpact.local.memory import InMemory, NoMasks
from gridpact.local.sites import prepare_sites

HOURS, HOMES, DAYS, FOLDS = 24, 17, 364, 4
BILLED_DAYS = 7  # a sum over fewer days than a month says more, so this errs against the member
BUY, SELL = [0.22] * 15 + [0.54] * 5 + [0.22] * 4, [0.05] * HOURS
BATTERY = {"name": "battery", "capacity_kwh": 6.4, "initial_kwh": 3.2, "charge_kw": 5.0, "discharge_kw": 5.0}
BATTERY |= {"charge_efficiency": 0.95, "discharge_efficiency": 0.95, "wear_per_kwh": 0.01}
RIDGE = 1e-3


@dataclass(frozen=True)
class MemberDay:
    home: int
    net_kw: Vector
    sun: Vector  # the street's mean output for each kWp
    roof_kwp: float
    sums: Vector  # a row for each series that the house holds
    trade_kw: Vector
    money: float = 0.0  # a day, over the billed days


def read_homes(data: Path) -> tuple[Vector, Vector]:
    """Load and output for each kWp, by day, hour and home."""
    tables = []
    for kind in ("load", "pv"):
        rows = np.loadtxt(data / f"{kind}_citylearn_17homes_hourly.csv", str, delimiter=",", skiprows=1)
        first = next(at for at, stamp in enumerate(rows[:, 0]) if "T00:00" in stamp)
        tables.append(
            rows[first : first + DAYS * HOURS, 1 : 1 + HOMES].astype(float).reshape(DAYS, HOURS, HOMES)
        )
    return tables[0], tables[1]


def clear(sites: dict[str, dict[str, Any]]) -> tuple[Vector, dict[str, Vector], dict[str, float]]:
    """Every series that the house holds of the day, and each member's trade and settled payment."""
    market = {"topology": "pool", "contracts": "sealed", "settlement": "metered"}
    members = [{"name": name, "trade_limit_kw": 40} for name in sites]
    terms = {"name": "street", "timezone": "UTC", "currency": "USD", "market": market, "members": members}
    community = Community.model_validate(terms)
    day, heard, real = community.day(dt.date(2026, 6, 1)), defaultdict(list), Attempt._answers

    def overhear(attempt: Any) -> Any:
        answers = real(attempt)
        heard[attempt.poll.phase].append(answers.get(POOL))
        return answers

    sources = {name: SiteSource(tables, Path(), name) for name, tables in sites.items()}
    with mock.patch.object(Attempt, "_answers", overhear):
        run = InMemory(community, day, prepare_sites(sources, community, day, lambda _: None), NoMasks)
        entries = {name: result["members"][name] for name, result in run.results().items()}
        stances = []
        for name, entry in entries.items():
            meter_kw = (
                np.add(entry["trade_kw"], entry["schedule"]["import_kw"]) - entry["schedule"]["export_kw"]
            )
            series = {"meter_kw": meter_kw.tolist(), "buy_price": BUY, "sell_price": SELL}
            stances.append(Stance(name, Readings(member=name, date=str(day.date), salt="0" * 64, **series)))
        metered, settlement = run.settle(stances)
    proposals = np.array([each[:HOURS] for each in heard["trading"]]) / len(sites)
    sensitivities = np.array([each[HOURS : 2 * HOURS] for each in heard["trading"]]) / len(sites)
    rounds = (
        proposals[[0, 1, 2, -1]],
        proposals.min(axis=0),
        proposals.max(axis=0),
        np.log(sensitivities[[0, -1]]),
    )
    traded = heard["trimming"][-1][: 2 * HOURS].reshape(2, HOURS) / len(sites)
    sides = heard["sharing"][-1].reshape(3, HOURS)  # blinded, so only their ratios count
    ratios = sides / np.maximum(np.abs(sides).sum(axis=0), 1e-9)
    prices = metered.day_ahead_prices, settlement.terms.price_per_kwh, settlement.terms.share
    return (
        np.vstack([*rounds, traded, ratios, *prices]),
        {name: np.array(entry["trade_kw"]) for name, entry in entries.items()},
        {name: line.payment for name, line in settlement.lines.items()},
    )


def draw_pool(size: int, seed: int, loads: Vector, suns: Vector) -> list[MemberDay]:
    """Half of the homes have a roof, and half of those a battery. One that recurs is a week later."""
    rng = np.random.default_rng([size, seed])
    homes = np.resize(rng.permutation(HOMES), size)
    roofs = [float(rng.uniform(3, 8)) * (at == 0 or (at > 1 and rng.random() < 0.5)) for at in range(size)]
    batteries, first = rng.random(size) < 0.5, rng.integers(DAYS - 2 * BILLED_DAYS)
    days, paid = [], np.zeros(size)
    for date in range(first, first + BILLED_DAYS):
        sites, nets = {}, []
        for at, home in enumerate(homes):
            load_kw, pv_kw = loads[date + 7 * (at // HOMES), :, home], roofs[at] * suns[date, :, home]
            sites[f"m{at}"] = {
                "grid": {"import_limit_kw": 40, "export_limit_kw": 40, "buy_price": BUY, "sell_price": SELL},
                "loads": [{"name": "home", "power_kw": load_kw.tolist()}],
                "renewables": [{"name": "roof", "available_kw": pv_kw.tolist()}],
                "batteries": [BATTERY] * bool(roofs[at] and batteries[at]),
            }
            nets.append(load_kw - pv_kw)
        sums, trades, payments = clear(sites)
        paid += [payments[name] / BILLED_DAYS for name in sites]
        sun = suns[date].mean(axis=1)
        days += [(at, nets[at], sun, sums, trades[f"m{at}"]) for at in range(size)]
    return [
        MemberDay(homes[at], net, sun, roofs[at], sums, trade, paid[at]) for at, net, sun, sums, trade in days
    ]


def features(day: MemberDay, *, roof: bool = False, house: bool = False, trade: bool = False) -> Vector:
    """A row an hour: each series, times each thing that is known of the member."""
    series = np.vstack([np.ones(HOURS), day.sun, *([day.sums] * house), *([day.trade_kw] * trade)])
    known = [1.0, *[day.roof_kwp, float(day.roof_kwp > 0)] * roof, *[day.money, abs(day.money)] * house]
    return np.vstack([np.eye(HOURS), *(each * series for each in known)]).T


def guesses(days: list[MemberDay], **holds: bool) -> Vector:
    rows, truth = np.array([features(day, **holds) for day in days]), np.array([day.net_kw for day in days])
    rows /= np.sqrt((rows**2).mean(axis=(0, 1))) + 1e-12
    folds, found = np.array([day.home % FOLDS for day in days]), np.zeros_like(truth)
    for fold in range(FOLDS):
        seen, wanted = rows[folds != fold].reshape(-1, rows.shape[2]), truth[folds != fold].ravel()
        weights = np.linalg.solve(seen.T @ seen + RIDGE * len(seen) * np.eye(rows.shape[2]), seen.T @ wanted)
        found[folds == fold] = rows[folds == fold] @ weights
    return found


def score(days: list[MemberDay], found: Vector) -> str:
    pairs = [
        (guess, day.net_kw)
        for guess, day in zip(found, days, strict=True)
        if np.ptp(day.net_kw) and np.ptp(guess)
    ]
    median, quarter = np.percentile([np.corrcoef(*pair)[0, 1] for pair in pairs], [50, 75])
    error_kw = np.sqrt(np.mean([(guess - net_kw) ** 2 for guess, net_kw in pairs]))
    return f"median correlation {median:.2f}, best quarter from {quarter:.2f}, error {error_kw:.2f} kW"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=SHARED / "data", help="the CityLearn 2022 homes")
    parser.add_argument("--members", type=int, nargs="+", default=[3, 6, 30])
    parser.add_argument("--homes", type=int, default=240, help="in all pools of one size together")
    options = parser.parse_args()
    require(*(options.data / f"{kind}_citylearn_17homes_hourly.csv" for kind in ("load", "pv")))
    use_one_thread()
    loads, suns = read_homes(options.data)
    observers = {
        "an outsider: the hour and the weather": {},
        "an outsider who also knows the roof": {"roof": True},
        "the house, sealed": {"house": True},
        "the house, sealed, knowing the roof": {"house": True, "roof": True},
        "the house, open, knowing the roof": {"house": True, "roof": True, "trade": True},
    }
    for size in options.members:
        days = [day for seed in range(options.homes // size) for day in draw_pool(size, seed, loads, suns)]
        print(f"{size} members, {len(days)} days of a member")
        print(f"  the first total alone: {score(days, np.array([day.sums[0] for day in days]))}")
        for observer, holds in observers.items():
            print(f"  {observer}: {score(days, guesses(days, **holds))}", flush=True)


if __name__ == "__main__":
    main()
