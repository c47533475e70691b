"""A year's replay: `python benchmarks/replay.py [NAME]`, for one in ../shared/replays, or mixed-homes.

Prints how far each way of running gets from `factory` to `hindsight`, and the time.
The exit status is 1 if a target is missed.
"""

import argparse
import datetime as dt
import json
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

from measuring import SHARED, require
from mixed_homes import FIRST, LAST, write_mixed_homes
from periods import MOST_GROWTH, conclude, run_period

from gridpact.replays.costs import share_of_the_way

MOST_SECONDS = 600  # for 17 homes on one tariff
MOST_MISS = 0.01  # of a baseline's expected cost
# Of the way from `factory` to `hindsight`, when meters are shared: with steering, and without.
TARGETS = {
    "all-batteries": (0.95, 0.65),
    "some-batteries": (0.98, 0.88),
    "flat-tariff": (0.98, 0.88),
    "spot-prices": (0.85, 0.65),
    "mixed-homes": (0.85, 0.65),
}


def community_in(folder: Path, name: str, dropped: list[str]) -> tuple[Path, dict[str, Any]]:
    """Its file, without these keys; and its period, with the costs that are expected."""
    copy = folder / "replays" / name
    if name == "mixed-homes":
        file, expected = write_mixed_homes(copy), {"from": FIRST, "to": LAST, "costs": {}}
    else:
        (folder / "data").symlink_to(SHARED / "data")
        shutil.copytree(SHARED / "replays" / name, copy, copy_function=shutil.copyfile).chmod(0o700)
        file, expected = copy / "community.toml", json.loads((copy / "expected.json").read_text())
    for key in dropped:
        file.write_text(re.sub(rf"(?m)^{key} *=.*", "", file.read_text()))
    return file, expected


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", nargs="?", default="all-batteries", choices=TARGETS)
    parser.add_argument("--out", type=Path, help="keep the year's files here")
    parser.add_argument("--unsteered", action="store_true", help="follow the plans, with no live market")
    parser.add_argument("--firm", action="store_true", help="settle the day-ahead trades, and not the meters")
    parser.add_argument("--memory", action="store_true", help="compare it with that of four weeks")
    options = parser.parse_args()
    require(SHARED / "data", SHARED / "replays")
    with tempfile.TemporaryDirectory() as scratch:
        community, expected = community_in(
            Path(scratch),
            options.name,
            ["live_seconds"] * (options.firm or options.unsteered) + ["settlement"] * options.firm,
        )
        first, out = expected["from"], options.out or Path(scratch, "year")
        four_weeks = (dt.date.fromisoformat(first) + dt.timedelta(days=27)).isoformat()
        short = options.memory and run_period("replay", community, first, four_weeks, Path(scratch, "short"))
        year = run_period("replay", community, first, expected["to"], out)
        summary = json.loads((out / "summary.json").read_text())
    costs = summary["costs"]
    for key, cost in costs.items():
        print(f"{key:15}{cost:12,.2f}{share_of_the_way(costs, key):8.1%}")
    way = share_of_the_way(costs, "community")
    findings = {
        f"{summary['days']} days replayed, and {summary['bad_days']} bad": not summary["bad_days"],
        f"{year.seconds:.0f} s, and {year.cpu_seconds:.0f} s of CPU": year.seconds < MOST_SECONDS
        or not expected["costs"],
    }
    for key, cost in expected["costs"].items():
        findings[f"{key} is {costs[key] / cost - 1:+.3%} from what is expected"] = (
            abs(costs[key] / cost - 1) <= MOST_MISS
        )
    if short:
        memory = f"peak memory: {year.peak_mb:.0f} MB, against {short.peak_mb:.0f} MB for 28 days"
        findings[memory] = year.peak_mb <= MOST_GROWTH * short.peak_mb
    if not options.firm:
        gains = [min(own["factory"], own["alone"]) - own["community"] for own in summary["members"].values()]
        target = TARGETS[options.name][options.unsteered]
        findings[f"{way:.1%} of the way; the target is {target:.0%}"] = way >= target
        findings[f"members gain {min(gains):.2f} to {max(gains):.2f} on the better of factory and alone"] = (
            min(gains) > 0
        )
    conclude(findings)


if __name__ == "__main__":
    main()
