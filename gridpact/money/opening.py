"""What a member of a sealed pool opens by its own command: a month's money, or one day's line."""

import datetime as dt
import time
from pathlib import Path

from agents.service.openings import open_month
from common.errors import GridpactError, InputError
from common.market.community import load_past_community
from common.market.gates import local_time
from common.system.files import make_folder, read_bytes, write_atomically, write_json
from common.system.logs import log
from common.system.openings import opening_file
from common.system.settlements import Settlements
from gridpact.money.books import is_house, read_month
from gridpact.money.records import Figures
from gridpact.money.wording import shown


def open_own_month(state: Path, month: str, out: Path | None) -> str:
    """Says what was opened."""
    _check_owner(state)
    days = read_month(state, month)
    if doubtful := next((day for day in days if day.outcome.in_doubt), None):
        raise GridpactError(f"{month} cannot be opened while {doubtful.date} is in doubt: {doubtful.reason}")
    sealed = [day for day in days if day.basis and day.basis.community.is_sealed and day.figures]
    if not (sealed and sealed[-1].basis):
        raise InputError(f"{state} has no sealed day in {month}, so there is nothing to open")
    (name,), community = sealed[-1].figures, sealed[-1].basis.community
    opening, count = open_month(state, name, month)
    is_over = month < f"{local_time(community, time.time()):%Y-%m}"
    if not (is_over or out):
        raise InputError(f"{month} is not over. A member that is leaving gives --out, and hands in that file")
    if count == 1:
        log.warning("this sum is that of a single day")
    if not is_over:
        log.warning(
            f"{month} is not over: a later opening will show the house what the days in between came to"
        )
    targets = [
        *[opening_file(state, month, name)] * is_over,
        *([out / f"opening-{month}.json"] if out else []),
    ]
    for path in targets:
        write_json(path, opening.model_dump())
    sums = ", ".join(
        f"{shown(Figures.of(each.money).amount, 4)} {currency}" for currency, each in opening.sums.items()
    )
    way = f"Give {targets[-1]} to the treasurer." if out else "The agent's service sends it to the house."
    return f"Opened: {name}, {month}, {sums or 'nothing'} over {count} day{'s' * (count != 1)}. {way}"


def open_own_line(state: Path, date: dt.date, out: Path) -> str:
    """The member's copies of one day, but for its readings, which only an audit needs."""
    _check_owner(state)
    folder = state / date.isoformat()
    records = [folder / "agreement.json", *Settlements(state).paths(date.isoformat())[-1:]]
    if not (records := [path for path in records if path.exists()]):
        raise InputError(f"{state} has no agreement and no settlement of {date}")
    if not load_past_community(folder / "community.toml").is_sealed:
        raise InputError(f"the contracts of {date} are open, so the house has this line already")
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"{out} exists and is not an empty folder; choose another name for --out")
    make_folder(out)
    rosters = [
        path.with_suffix(".toml") if path.name != "agreement.json" else folder / "community.toml"
        for path in records
    ]
    for path in {*records, *rosters, folder / "community.toml"}:
        write_atomically(out / path.name, read_bytes(path))
    checks = (
        f"  gridpact verify {out / path.name} {out / roster.name}"
        for path, roster in zip(records, rosters, strict=True)
    )
    return "\n".join(
        [f"Opened: {out} shows this member's trade and money on {date}. Anyone can check it:", *checks]
    )


def _check_owner(state: Path) -> None:
    if is_house(state):
        raise InputError(f"{state} is the house's, which can open nothing; each member opens its own")
