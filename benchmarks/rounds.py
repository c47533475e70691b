"""How many rounds a clearing takes, on the reference cases and on fresh random communities."""

import argparse
import datetime as dt
import json
import tempfile
from collections.abc import Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from communities import write_community
from measuring import SHARED, require

from agents.site.prepare import PreparedSite
from clearinghouse.plan import trading
from clearinghouse.plan.exchange import Exchange
from common.market.community import Community
from common.market.slots import Day
from common.system.tomlfile import parse_toml, read_text
from gridpact.local.memory import clear_in_memory
from gridpact.local.sites import prepare_sites, site_paths

RING_MEMBERS = 4, 5, 6


@dataclass(frozen=True)
class Trial:
    path: Path
    date: str
    topology: str = "pool"  # or "bilateral", or "ring"
    with_hindsight: bool = False  # it starts from its own final prices, which no forecast of them can beat


def read_day(trial: Trial) -> tuple[Community, Day, Mapping[str, PreparedSite]]:
    tables = parse_toml(read_text(trial.path), str(trial.path))
    tables.setdefault("market", {})["topology"] = "pool" if trial.topology == "pool" else "bilateral"
    if trial.topology == "ring":
        names = [member["name"] for member in tables["members"]]
        tables["links"] = [{"between": pair, "loss": 0.02} for pair in pairwise([*names, names[0]])]
    community = Community.model_validate(tables)
    day = community.day(dt.date.fromisoformat(trial.date))
    return community, day, prepare_sites(site_paths(community, trial.path), community, day, lambda _: None)


def starting_at(prices: Any) -> AbstractContextManager[Any]:
    """Has the house begin at one price, or at one for each slot."""
    return mock.patch.object(trading, "Exchange", lambda nodes, slots, _: Exchange(nodes, slots, prices))


def clear(trial: Trial) -> tuple[int, int, int, float]:
    """Rounds of trading, tries at finishing, rounds of payment, and the proved gap's share of the saving."""
    community, day, sites = read_day(trial)
    start = community.market.typical_price_per_kwh
    if trial.with_hindsight:
        start = clear_in_memory(community, day, sites)["price_per_kwh"]
    with starting_at(start), mock.patch.object(trading, "trim", wraps=vars(trading)["trim"]) as trim:
        result = clear_in_memory(community, day, sites)
    assert result["status"] == "agreed" and not result["left_out"], (trial, result["reason"])
    share = result["optimality_gap"] / max(result["totals"]["saving"], 1.0)
    return result["rounds"]["trading"], trim.call_count, result["rounds"]["payment"], share


def case_days(shared: Path) -> Iterator[Trial]:
    for expected in sorted(shared.glob("cases/*/expected.json")):
        path = expected.with_name("community.toml")
        yield from (Trial(path, date) for date in json.loads(expected.read_text()))


def random_days(
    options: argparse.Namespace, scratch: Path, sizes: tuple[int, ...] = (3, 4, 6, 10, 20), money: float = 1.0
) -> Iterator[Trial]:
    rng = np.random.default_rng(options.seed)
    for seed in range(options.seed, options.seed + options.count):
        date = str(dt.date(2016, 1, 1) + dt.timedelta(int(rng.integers(366))))
        members, slots = int(rng.choice(sizes)), int(rng.choice([24, 24, 96]))
        folder, data = Path(tempfile.mkdtemp(dir=scratch)), options.shared / "data"
        yield Trial(write_community(folder, data, members, slots, seed=seed, date=date, money=money), date)


def trials(options: argparse.Namespace, scratch: Path) -> Iterator[tuple[str, list[Trial]]]:
    cases, drawn = list(case_days(options.shared)), list(random_days(options, scratch))
    for topology in ("pool", "bilateral"):
        yield f"case days, {topology}", [replace(each, topology=topology) for each in cases]
        yield f"random, {topology}", [replace(each, topology=topology) for each in drawn]
    yield "random, pool, from the final prices", [replace(each, with_hindsight=True) for each in drawn]
    for money in (0.01, 150):
        yield f"random, pool, prices × {money}", list(random_days(options, scratch, money=money))
    rings = random_days(options, scratch, RING_MEMBERS)
    yield "random, a ring of links", [replace(each, topology="ring") for each in rings]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shared", type=Path, default=SHARED, help="the folder with cases/ and data/")
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1000)
    options = parser.parse_args()
    require(options.shared / "cases", options.shared / "data")
    print("| Days | Step 1, median | Step 1, most | Tries, mean | Step 2, most | Largest proved gap |")
    print("|---|--:|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor() as pool:
        for title, days in trials(options, Path(scratch)):
            rounds, tries, payment, gap = np.array(list(pool.map(clear, days))).T
            print(
                f"| {len(days)} {title} | {np.median(rounds):g} | {rounds.max():g} | {tries.mean():.1f} | "
                f"{payment.max():g} | {gap.max():.3%} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
