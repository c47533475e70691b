"""Reading a month from the house's ledger or a member's state. Nothing is written, and no lock is taken."""

import datetime as dt
import json
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from agents.plan.results import RESULT_FORMAT, contradictions
from agents.service.notices import NOTICE_FORMAT
from clearinghouse.service.archive import RIVALS
from clearinghouse.service.ledger import LEDGER_FILE, SCHEMA_VERSION
from common.errors import GridpactError, InputError
from common.market.community import Community, load_past_community
from common.market.slots import parse_date
from common.protocol.agreement import Agreement, load_agreement
from common.protocol.excerpts import line_count
from common.protocol.settlement import MeteredDay, Settlement
from common.system.chain import Chain
from common.system.files import DAY_FOLDERS, read_versioned
from common.system.service import first_date
from common.system.settlements import Settlements, load_record, past_community
from gridpact.money.metered import settled_day
from gridpact.money.records import DayEntry, Outcome, Saving, agreed_day, dates_of

_REASONS = TypeAdapter(dict[str, str])
_IN_LEDGER = "the community file in the ledger"


def is_house(state: Path) -> bool:
    return (state / LEDGER_FILE).exists()


def read_month(state: Path, month: str) -> list[DayEntry]:
    """An entry for every date of the month, after one for each earlier day that was corrected in it."""
    dates = dates_of(month)
    try:
        known = {path.name for path in state.iterdir() if path.match(DAY_FOLDERS)}
        house, chain = is_house(state), Chain(state)  # read first, since a service writes it last
    except OSError as error:
        raise InputError(f"cannot read {state}: {error.strerror}; give the folder of --state") from None
    settlements = Settlements(state)
    dates = [*_corrected(settlements, sorted(known), month), *dates]
    with _ledger(state / LEDGER_FILE) if house else nullcontext() as ledger:
        if ledger:
            known |= {str(date) for (date,) in ledger.execute("SELECT date FROM days").fetchall()}
        served = str(first_date(state) or dt.date.max), max(known, default="")

        def read(folder: Path) -> DayEntry | None:
            day = _accounted_for(
                _house_day(ledger, folder) if ledger else _member_day(folder), chain, *served
            )
            metered = day.basis and day.basis.community.is_metered
            found = settled_day(day, settlements, month, house) if metered else day
            # A month of a large pool's lines would take much memory.
            return replace(found, basis=None) if found and house else found

        days = [day for date in dates if (day := _checked(read, state / date))]
    if all(day.outcome is Outcome.NO_RECORD for day in days):
        months = sorted({date[:7] for date in known} - {month})
        way_out = f"it has days in {', '.join(months[-12:])}" if months else "no house or agent has used it"
        raise InputError(f"{state} has no day of {month}; {way_out}")
    return days


def _corrected(settlements: Settlements, known: list[str], month: str) -> Iterator[str]:
    """The earlier days that may have a correction booked in the month."""
    for date in (date for date in known if date < month):
        if max(len(paths := settlements.paths(date)), lost := settlements.highest_chained(date)) > 1:
            try:
                terms = [load_record(Settlement, path).terms for path in paths]
            except GridpactError:
                terms = []
            if not terms or lost > terms[-1].revision or any(each.booked == month for each in terms):
                yield date


def _without_agreement(entry: DayEntry, community: Community | None) -> DayEntry:
    """Meters are shared on such a day too."""
    if not (community and community.is_metered):
        return entry
    return replace(entry, basis=MeteredDay(community, community, community.day(parse_date(entry.date)), None))


def _accounted_for(day: DayEntry, chain: Chain, first_served: str, last_known: str) -> DayEntry:
    """A day without an agreement may be one that has gone missing."""
    root = chain.roots.get(day.date)
    if day.outcome.in_doubt:
        return day
    if root and root != day.root:
        doubt = f"{chain.path} says that it was agreed with the root {root}, which is no longer here"
    elif day.outcome is Outcome.AGREED:
        trial = day.date < first_served < str(dt.date.max)
        return (
            replace(day, reason="cleared with --date before the service began; is it a trial?")
            if trial
            else day
        )
    elif chain.fault:
        doubt = f"{chain.fault}, which may be this one"
    elif day.outcome is Outcome.NO_RECORD and first_served <= day.date < last_known:
        doubt = "the service has a record of every day, and this one is gone"
    else:
        return day
    return DayEntry(day.date, Outcome.INVALID, doubt)


def _checked(read: Callable[[Path], DayEntry | None], folder: Path) -> DayEntry | None:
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
    if stored is None and ledger.execute("SELECT 1 FROM informed WHERE date = ?", (date,)).fetchall():
        raise GridpactError("members have confirmed an agreement that is no longer in the ledger")
    if rival := next(folder.glob(RIVALS), None):
        raise GridpactError(f"a member holds a second agreement for this day, {rival}")
    if not rows:
        return DayEntry(date, Outcome.NO_RECORD, "the house has no record of this day")
    try:
        left_out = _REASONS.validate_json(left_out)
        agreement = None if stored is None else Agreement.model_validate(json.loads(stored))
    except (ValueError, TypeError):
        raise GridpactError("its entry in the ledger is damaged") from None
    if agreement is None:
        reason = str(failure or "the clearing was begun but not finished")
        then = past_community(community_file, _IN_LEDGER) if "metered" in str(community_file) else None
        return _without_agreement(DayEntry(date, Outcome.NO_AGREEMENT, reason, left_out=left_out), then)
    if missing := sorted(agreement.missing_lines):
        raise GridpactError(
            f"the ledger lost it, and the agents of {', '.join(missing)} have yet to bring their lines"
        )
    if was_published and load_agreement(published).root != agreement.root:
        raise GridpactError(f"{published} is another agreement than the ledger's")
    community = past_community(str(community_file), _IN_LEDGER)
    present = set(agreement.terms.members)
    absent = {name: "it took no part" for name in community.names if name not in present}
    return agreed_day(date, agreement, community, community.names, absent | left_out)


def _member_day(folder: Path) -> DayEntry:
    # The agreement is looked for last, as a running agent writes it first and then changes these two.
    pledged = (folder / "signed.json").exists()
    result_file, agreement_file = folder / "result.json", folder / "agreement.json"
    has_result = result_file.exists()
    if agreement_file.exists():
        agreement = load_agreement(agreement_file)
        if agreement.holder == "house" and line_count(agreement.terms):
            raise GridpactError(f"{agreement_file} is the house's copy, but {LEDGER_FILE} is missing")
        names = list(agreement.lines or _own_result(result_file)["members"])
        day = agreed_day(folder.name, agreement, load_past_community(folder / "community.toml"), names, {})
        return replace(day, saving=_planned_saving(result_file, agreement))
    community_file = folder / "community.toml"
    community = load_past_community(community_file) if community_file.exists() and not pledged else None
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
        return _without_agreement(
            DayEntry(folder.name, Outcome.NO_RECORD, "the agent has no record of this day"), community
        )
    if any(each.get("status") not in ("no_agreement", "sat_out", "missed") for each in told):
        raise GridpactError(f"{agreement_file} is missing, so the day cannot be verified")
    reason = str(told[0].get("reason") or "no reason was kept")
    lead = "this member sat out: " if told[0]["status"] == "sat_out" else ""
    return _without_agreement(
        DayEntry(folder.name, Outcome.NO_AGREEMENT, lead + "; ".join(reason.splitlines())), community
    )


def _planned_saving(result_file: Path, agreement: Agreement) -> Saving | None:
    """No money rests on it, so a result that is gone or at odds with the agreement just does not count."""
    with suppress(GridpactError, KeyError, TypeError, ValueError, AttributeError):
        if not contradictions(result := _own_result(result_file), agreement):
            return Saving(float(next(iter(result["members"].values()))["saving"]), on_meter=False)
    return None


def _own_result(path: Path) -> dict[str, Any]:
    result = read_versioned(path, RESULT_FORMAT)
    if not isinstance(result.get("members"), dict) or len(result["members"]) != 1:
        raise GridpactError(f"{path} is not the result of one member's agent")
    return result
