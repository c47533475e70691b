"""Would the rounds end sooner if each day began where the day before ended? gridpact itself starts cold."""

import argparse
import datetime as dt
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from communities import write_community
from measuring import SHARED, require
from rounds import Trial, read_day, starting_at

from agents.plan import trader
from agents.plan.bidding import Bids, TradeBidder
from gridpact.local.memory import clear_in_memory

DAYS_IN_A_ROW = 8
RANDOM_WEEKS = (3, "2016-02-08"), (6, "2016-05-09"), (10, "2016-08-08"), (4, "2016-11-07")  # members, start
HOMES_WEEKS = "2016-09-05", "2017-01-09", "2017-05-08"


@dataclass(frozen=True)
class Kept:
    title: str
    prices: bool = False
    targets: bool = False
    sensitivities: bool = False


STARTS = (
    Kept("nothing"),
    Kept("the prices", prices=True),
    Kept("and each member's trade", prices=True, targets=True),
    Kept("and its sensitivities", prices=True, targets=True, sensitivities=True),
)


def rounds_in(kept: Kept, week: list[Trial]) -> list[int]:
    """Of each day but the first."""
    bidders: list[TradeBidder] = []  # day after day, each in the roster's order

    def bidder(*arguments: Any) -> TradeBidder:
        bidders.append(today := TradeBidder(*arguments))
        if len(bidders) > len(sites):
            yesterday = bidders[-1 - len(sites)]
            if kept.targets:
                today._bids = Bids(yesterday._bids.balanced)
            if kept.sensitivities:
                today._sensitivity.values = yesterday._sensitivity.values
        return today

    results: list[dict[str, Any]] = []
    for trial in week:
        community, day, sites = read_day(trial)
        warm = kept.prices and results
        prices = results[-1]["price_per_kwh"] if warm else community.market.typical_price_per_kwh
        with starting_at(prices), mock.patch.object(trader, "TradeBidder", bidder):
            results.append(clear_in_memory(community, day, sites))
    return [result["rounds"]["trading"] for result in results[1:]]


def dates_from(first: str) -> list[str]:
    return [str(dt.date.fromisoformat(first) + dt.timedelta(n)) for n in range(DAYS_IN_A_ROW)]


def random_weeks(data: Path, scratch: Path) -> Iterator[list[Trial]]:
    for seed, (members, first) in enumerate(RANDOM_WEEKS):
        yield [
            Trial(write_community(scratch / date, data, members, 24, seed=seed, date=date), date)
            for date in dates_from(first)
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shared", type=Path, default=SHARED, help="the folder with cases/ and data/")
    shared = parser.parse_args().shared
    require(homes := shared / "cases" / "homes-17" / "community.toml", shared / "data")
    print("| Days | Kept from the day before | Step 1, median | Step 1, most |\n|---|---|--:|--:|")
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor() as pool:
        for title, weeks in (
            ("random", list(random_weeks(shared / "data", Path(scratch)))),
            ("of 17 homes", [[Trial(homes, date) for date in dates_from(first)] for first in HOMES_WEEKS]),
        ):
            for kept in STARTS:
                rounds = np.concatenate(list(pool.map(partial(rounds_in, kept), weeks)))
                figures = f"{np.median(rounds):g} | {rounds.max()}"
                print(f"| {len(rounds)} {title} | {kept.title} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
