"""Reading a month from the house's ledger or a member's state. Nothing is written, and no lock is taken."""

import json
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from agents.notices import NOTICE_FORMAT
from agents.results import RESULT_FORMAT
from agents.state import read_versioned
from clearinghouse.ledger import LEDGER_FILE, SCHEMA_VERSION
from common.agreement import Agreement, load_agreement
from common.community import load_community, parse_community
from common.errors import GridpactError, InputError
from gridpact.money.records import DayEntry, Outcome, agreed_day, dates_of

_DAY_FOLDERS = "[0-9][0-9][0-9][0-9]-[0-9][0-9]-[0-9][0-9]"
_REASONS = TypeAdapter(dict[str, str])
_community_of = lru_cache(maxsize=1)(parse_community)  # the file seldom changes from day to day


def is_house(state: Path) -> bool:
    return (state / LEDGER_FILE).exists()


def read_month(state: Path, month: str) -> list[DayEntry]:
    """An entry for every date of the month."""
    dates = dates_of(month)
    try:
        known = {path.name for path in state.iterdir() if path.match(_DAY_FOLDERS)}
        house = is_house(state)
    except OSError as error:
        raise InputError(f"cannot read {state}: {error.strerror}; give the folder of --state") from None
    if house:
        with _ledger(state / LEDGER_FILE) as ledger:
            known |= {str(date) for (date,) in ledger.execute("SELECT date FROM days").fetchall()}
            days = [_checked(partial(_house_day, ledger), state / date) for date in dates]
    else:
        days = [_checked(_member_day, state / date) for date in dates]
    if all(day.outcome is Outcome.NO_RECORD for day in days):
        months = sorted({date[:7] for date in known} - {month})
        way_out = f"it has days in {', '.join(months[-12:])}" if months else "no house or agent has used it"
        raise InputError(f"{state} has no day of {month}; {way_out}")
    return days


def _checked(read: Callable[[Path], DayEntry], folder: Path) -> DayEntry:
    try:
        return read(folder)
    except GridpactError as error:
        return DayEntry(folder.name, Outcome.INVALID, "; ".join(str(error).splitlines()))
    except OSError as error:
        return DayEntry(folder.name, Outcome.INVALID, f"cannot read {folder}: {error.strerror}")


@contextmanager
def _ledger(path: Path) -> Iterator[sqlite3.Connection]:
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as ledger:
            (version,) = ledger.execute("PRAGMA user_version").fetchone()
            if version > SCHEMA_VERSION:
                raise InputError(f"{path} has schema version {version}, which needs a newer gridpact")
            yield ledger
    except sqlite3.Error as error:
        raise InputError(
            f"cannot read the ledger {path}: {error}. If the house crashed, start it once so that it "
            "recovers the file; otherwise restore it from a backup"
        ) from None


def _house_day(ledger: sqlite3.Connection, folder: Path) -> DayEntry:
    # One row at a time: a running house has to wait while a query lasts.
    query = "SELECT community_file, agreement, failure, left_out FROM days WHERE date = ?"
    date, published = folder.name, folder / "agreement.json"
    # The house publishes after it stores, so looking in this order cannot mistake a day just agreed.
    was_published = published.exists()
    rows = ledger.execute(query, (date,)).fetchall()
    community_file, stored, failure, left_out = rows[0] if rows else (None, None, None, "{}")
    if stored is None and was_published:
        raise GridpactError(f"{published} is not in the ledger, which may be from an older backup")
    if not rows:
        return DayEntry(date, Outcome.NO_RECORD, "the house has no record of this day")
    try:
        left_out = _REASONS.validate_json(left_out)
        agreement = None if stored is None else Agreement.model_validate(json.loads(stored))
    except (ValueError, TypeError):
        raise GridpactError("its entry in the ledger is damaged") from None
    if agreement is None:
        reason = str(failure or "the clearing was begun but not finished")
        return DayEntry(date, Outcome.NO_AGREEMENT, reason, left_out=left_out)
    community = _community_of(str(community_file), "the community file in the ledger")
    absent = {name: "it took no part" for name in community.names if name not in agreement.terms.members}
    return agreed_day(date, agreement, community, community.names, absent | left_out)


def _member_day(folder: Path) -> DayEntry:
    # The agreement is looked for last, as a running agent writes it first and then changes these two.
    pledged = (folder / "signed.json").exists()
    result_file, agreement_file = folder / "result.json", folder / "agreement.json"
    has_result = result_file.exists()
    if agreement_file.exists():
        agreement = load_agreement(agreement_file)
        if agreement.holder == "house" and agreement.lines:
            raise GridpactError(f"{agreement_file} is the house's copy, but {LEDGER_FILE} is missing")
        names = list(agreement.lines or _own_result(result_file)["members"])
        return agreed_day(folder.name, agreement, load_community(folder / "community.toml"), names, {})
    if pledged:
        return DayEntry(
            folder.name,
            Outcome.UNKNOWN,
            "this member signed but never heard the outcome, so the trade may be binding; the agent's "
            f"service asks the house by itself, or run the agent with --date {folder.name}",
        )
    # A day that the agent sat out has a notice and no result.
    told = [_own_result(result_file)] if has_result else []
    if (notice := folder / "outcome.json").exists():
        told.insert(0, read_versioned(notice, NOTICE_FORMAT))
    if not told:
        return DayEntry(folder.name, Outcome.NO_RECORD, "the agent has no record of this day")
    if any(each.get("status") not in ("no_agreement", "sat_out", "missed") for each in told):
        raise GridpactError(f"{agreement_file} is missing, so the day cannot be verified")
    reason = str(told[0].get("reason") or "no reason was kept")
    lead = "this member sat out: " if told[0]["status"] == "sat_out" else ""
    return DayEntry(folder.name, Outcome.NO_AGREEMENT, lead + "; ".join(reason.splitlines()))


def _own_result(path: Path) -> dict[str, Any]:
    result = read_versioned(path, RESULT_FORMAT)
    if not isinstance(result.get("members"), dict) or len(result["members"]) != 1:
        raise GridpactError(f"{path} is not the result of one member's agent")
    return result
