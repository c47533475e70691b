"""A year's study: `python benchmarks/year.py [COMMUNITY]`.

Runs the real command on two workers, and prints its time, its memory against that of four weeks, and how
far any day is from the central solve. The exit status is 1 if a target is missed.
"""

import argparse
import tempfile
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from measuring import require
from periods import MOST_GROWTH, Effort, conclude, run_period

CASE = Path(__file__).resolve().parents[2] / "shared/cases/three-microgrids/community.toml"
MOST_SECONDS = 60
SHARE, MONEY = 1e-3, 0.01  # a day's saving must be within either of the central one


@dataclass(frozen=True)
class Run(Effort):
    days: pd.DataFrame
    bad_days: list[str]


def study(community: Path, last: str, *options: str) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        effort = run_period("study", community, f"{last[:4]}-01-01", last, Path(folder), *options)
        days, bad = (pd.read_csv(Path(folder, name)) for name in ("days.csv", "bad_days.csv"))
        return Run(**vars(effort), days=days, bad_days=list(bad["date"]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("community", nargs="?", type=Path, default=CASE)
    parser.add_argument("--year", type=int, default=2016)
    arguments = parser.parse_args()
    community = (
        arguments.community / "community.toml" if arguments.community.is_dir() else arguments.community
    )
    require(community)
    short = study(community, f"{arguments.year}-01-28")
    year = study(community, f"{arguments.year}-12-31")
    central = study(community, f"{arguments.year}-12-31", "--central")

    saving, best = (run.days.groupby("date")["saving"].sum() for run in (year, central))
    miss = (saving - best).abs().dropna()
    used = miss / (SHARE * best[miss.index]).clip(lower=MONEY)
    worst, bad_days = used.idxmax(), sorted({*year.bad_days, *central.bad_days})
    worse_off = int((year.days["cost_final"] > year.days["cost_alone"]).sum())
    findings = {
        f"{len(saving)} days cleared; bad days: {', '.join(bad_days) or 'none'}": not bad_days,
        f"{year.seconds:.1f} s, and {year.cpu_seconds:.1f} s of CPU (central: {central.seconds:.1f} s and "
        f"{central.cpu_seconds:.1f} s); the target is {MOST_SECONDS} s": year.seconds < MOST_SECONDS,
        f"peak memory of all processes: {year.peak_mb:.0f} MB, against {short.peak_mb:.0f} MB for 28 days": (
            year.peak_mb <= MOST_GROWTH * short.peak_mb
        ),
        f"worst miss: {miss[worst]:.4f} of {best[worst]:.4f} on {worst}, {used[worst]:.0%} of what is "
        f"allowed; days beyond it: {', '.join(used.index[used > 1]) or 'none'}": used[worst] <= 1,
        f"days on which a member was worse off: {worse_off}": not worse_off,
    }
    conclude(findings)


if __name__ == "__main__":
    main()
