"""A community small enough to work out by hand.

Everyone buys at 0.30 and sells at 0.10. `sunny` has 30 kW of sun and 10 kW of load all day, and may export
5 kW, so alone it curtails 15 kW. `shop` has a load of 12 kW, read from a file. Trading gives the shop 12 kW
that would have been curtailed, which saves 12 × 24 × 0.30 = 86.40 a day, or 43.20 each.
"""

import csv
import datetime as dt

from tests.processes import events, gridpact

GRID = "[grid]\nimport_limit_kw = 100\nexport_limit_kw = 5\nbuy_price = 0.3\nsell_price = 0.1\n"
BAR = {"rel": 1e-3, "abs": 0.01}  # how close to the best saving the protocol promises to be
FIRST = dt.date(2026, 1, 30)


def write_loads(folder, by_date=None, days=6):
    lines = ["time,load_kw"]
    for date in (FIRST + dt.timedelta(number) for number in range(days)):
        lines += [f"{date} {hour:02}:00,{(by_date or {}).get(str(date), 12)}" for hour in range(24)]
    (folder / "load.csv").write_text("\n".join(lines) + "\n")


def write_pair(folder, names=("sunny", "shop"), days=6):
    text = 'name = "pair"\ntimezone = "UTC"\ncurrency = "EUR"\n'
    for name, site in zip(names, ("sunny", "shop"), strict=True):
        text += f"[[members]]\nname = '{name}'\nsite = '{site}.toml'\ntrade_limit_kw = 50\n"
    (folder / "community.toml").write_text(text)
    load = '[[loads]]\nname = "base"\npower_kw = {}\n'
    (folder / "sunny.toml").write_text(
        GRID + load.format(10) + '[[renewables]]\nname = "pv"\navailable_kw = 30\n'
    )
    (folder / "shop.toml").write_text(GRID + load.format('{ file = "load.csv", unit = "kW" }'))
    write_loads(folder, days=days)
    return folder


def arguments(folder, last="2026-02-01"):
    return "study", folder / "community.toml", "--from", FIRST, "--to", last, "--out", folder / "out"


def study(folder, *options, last="2026-02-01", **how):
    workers = () if "--scheduler" in options else ("--workers", 1)
    return gridpact(*arguments(folder, last), *workers, *options, **how)


def tally(done):
    """Days cleared, reused and bad."""
    [event] = [event for event in events(done.stderr) if "reused" in event]
    return event["cleared"], event["reused"], event["bad"]


def rows(folder, name="days.csv"):
    with (folder / "out" / name).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def daily_savings(folder):
    savings = {}
    for row in rows(folder):
        savings[row["date"]] = savings.get(row["date"], 0) + float(row["saving"])
    return savings
