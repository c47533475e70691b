"""How many rounds a clearing takes, on the reference cases and on fresh random communities."""

import argparse
import datetime as dt
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from communities import write_community
from measuring import SHARED, require

from common.market.community import load_community
from gridpact.local.memory import clear_in_memory
from gridpact.local.sites import prepare_sites, site_paths


def clear(path: Path, date: str, topology: str) -> tuple[int, int, float]:
    """Rounds of each step, and the proved gap as a share of the saving."""
    community = load_community(path)
    community = community.model_copy(
        update={"market": community.market.model_copy(update={"topology": topology})}
    )
    day = community.day(dt.date.fromisoformat(date))
    result = clear_in_memory(
        community, day, prepare_sites(site_paths(community, path), community, day, lambda _: None)
    )
    assert result["status"] == "agreed" and not result["left_out"], (path, date, result["reason"])
    share = result["optimality_gap"] / max(result["totals"]["saving"], 1.0)
    return result["rounds"]["trading"], result["rounds"]["payment"], share


def case_days(shared: Path) -> Iterator[tuple[Path, str]]:
    for expected in sorted(shared.glob("cases/*/expected.json")):
        yield from ((expected.with_name("community.toml"), date) for date in json.loads(expected.read_text()))


def random_days(shared: Path, count: int, seed: int) -> Iterator[tuple[Path, str]]:
    rng = np.random.default_rng(seed)
    for number in range(count):
        date = str(dt.date(2016, 1, 1) + dt.timedelta(int(rng.integers(366))))
        members, slots = int(rng.choice([3, 4, 6, 10, 20])), int(rng.choice([24, 24, 96]))
        with tempfile.TemporaryDirectory() as folder:
            yield (
                write_community(Path(folder), shared / "data", members, slots, seed=seed + number, date=date),
                date,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shared", type=Path, default=SHARED, help="the folder with cases/ and data/")
    parser.add_argument("--count", type=int, default=60)
    parser.add_argument("--seed", type=int, default=1000)
    options = parser.parse_args()
    require(options.shared / "cases", options.shared / "data")
    print("| Days | Topology | Step 1, median | Step 1, most | Step 2, most | Largest proved gap |")
    print("|---|---|--:|--:|--:|--:|")
    for topology in ("pool", "bilateral"):
        for title, days in (
            ("case days", case_days(options.shared)),
            ("random", random_days(options.shared, options.count, options.seed)),
        ):
            trading, payment, gap = np.array([clear(path, date, topology) for path, date in days]).T
            print(
                f"| {len(gap)} {title} | {topology} | {np.median(trading):g} | "
                f"{trading.max():g} | {payment.max():g} | {gap.max():.3%} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
