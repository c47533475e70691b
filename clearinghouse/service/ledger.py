"""The house's memory: one SQLite file, written through to the disk before anything is announced."""

import contextlib
import json
import sqlite3
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

from clearinghouse.plan.record import DayRecord
from common.errors import GridpactError, InputError, trying_to
from common.protocol.agreement import Agreement
from common.system.files import create_privately

LEDGER_FILE = "ledger.sqlite3"
SCHEMA_VERSION = 1
_SCHEMA = f"""
BEGIN;
CREATE TABLE days (
    date TEXT PRIMARY KEY,
    community_file TEXT NOT NULL,  -- as it stood, so that the day can be verified after the roster changes
    attempt INTEGER NOT NULL,
    agreement TEXT,
    failure TEXT,
    left_out TEXT NOT NULL
);
CREATE TABLE informed (date TEXT NOT NULL, member TEXT NOT NULL, PRIMARY KEY (date, member));
PRAGMA user_version = {SCHEMA_VERSION};
COMMIT;
"""
# The first release neither has these nor minds them, so they need no new version.
_ADDITIONS = """
BEGIN;
CREATE TABLE empty_handed (date TEXT PRIMARY KEY, attempts TEXT NOT NULL);
DROP TRIGGER IF EXISTS cleared_once;
CREATE TRIGGER cleared_once BEFORE UPDATE ON days WHEN new.attempt < old.attempt OR (
    old.agreement IS NOT NULL AND (
        json_extract(new.agreement, '$.root') IS NOT json_extract(old.agreement, '$.root')
        OR length(new.agreement) <= length(old.agreement)  -- one that is being recovered may gain lines
    )
)
BEGIN SELECT RAISE(ABORT, 'a cleared day cannot change, nor an attempt be used again'); END;
COMMIT;
"""


@dataclass(frozen=True)
class DaySummary:
    """How a day ended, without its trades."""

    date: str
    failure: str | None
    members: tuple[str, ...]
    left_out: dict[str, str]
    unconfirmed: tuple[str, ...]  # members that have not said that they hold the agreement

    @property
    def agreed(self) -> bool:
        return self.failure is None


# A thousand members may ask about one day, and each answer would parse a thousand lines.
@lru_cache(maxsize=2)
def _parsed(agreement: str) -> Agreement:
    return Agreement.model_validate(json.loads(agreement))


class Ledger(contextlib.AbstractContextManager["Ledger"]):
    def __init__(self, folder: Path) -> None:
        self.path = folder / LEDGER_FILE
        self._summaries: dict[str, DaySummary | None] = {}  # each takes reading a whole agreement
        with trying_to(f"create {self.path}"):
            create_privately(self.path)
        with self._guarded():
            self._db = sqlite3.connect(self.path, isolation_level=None)
            # A commit is the removal of the journal, which FULL does not wait for.
            self._db.execute("PRAGMA synchronous = EXTRA")
            (version,) = self._db.execute("PRAGMA user_version").fetchone()
            if version == 0:
                self._db.executescript(_SCHEMA)
            if (
                version <= SCHEMA_VERSION
                and not self._db.execute("PRAGMA table_info(empty_handed)").fetchall()
            ):
                self._db.executescript(_ADDITIONS)
        if version > SCHEMA_VERSION:
            self._db.close()
            raise InputError(f"{self.path} has schema version {version}, which needs a newer gridpact")

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise GridpactError(f"cannot use the ledger {self.path}: {error}") from None

    def day(self, date: str) -> DayRecord | None:
        with self._guarded():
            query = "SELECT attempt, agreement, failure, left_out FROM days WHERE date = ?"
            row = self._db.execute(query, (date,)).fetchone()
            informed = self._db.execute("SELECT member FROM informed WHERE date = ?", (date,)).fetchall()
            called = self._db.execute("SELECT attempts FROM empty_handed WHERE date = ?", (date,)).fetchone()
        if row is None:
            return None
        attempt, agreement, failure, left_out = row
        try:
            agreement = agreement and _parsed(agreement)
            names = {name for (name,) in informed}
            return DayRecord(
                attempt,
                agreement,
                failure,
                json.loads(left_out),
                names,
                json.loads(called[0]) if called else {},
            )
        except ValueError:
            raise GridpactError(
                f"the entry of {date} in {self.path} is damaged; restore it from a backup"
            ) from None

    def has(self, date: str) -> bool:
        with self._guarded():
            return bool(self._db.execute("SELECT 1 FROM days WHERE date = ?", (date,)).fetchone())

    def decided(self) -> dict[str, bool]:
        """Each date that has an outcome, and whether that is an agreement."""
        query = (
            "SELECT date, agreement IS NOT NULL FROM days WHERE agreement IS NOT NULL OR failure IS NOT NULL"
        )
        with self._guarded():
            return {date: bool(agreed) for date, agreed in self._db.execute(query)}

    def recent(self, count: int) -> tuple[DaySummary, ...]:
        """The last days that have an outcome, the latest first."""
        with self._guarded():
            dates = [date for (date,) in self._db.execute("SELECT date FROM days ORDER BY date DESC")]
        known, self._summaries, days = self._summaries, {}, list[DaySummary]()
        for date in dates:
            if len(days) == count:
                break
            self._summaries[date] = summary = known[date] if date in known else self._summary(date)
            days += [summary] if summary else []
        return tuple(days)

    def _summary(self, date: str) -> DaySummary | None:
        query = (
            "SELECT failure, coalesce(json_extract(agreement, '$.terms.members'), '[]'), left_out, "
            "(SELECT json_group_array(member) FROM informed WHERE informed.date = days.date) "
            "FROM days WHERE date = ? AND (agreement IS NOT NULL OR failure IS NOT NULL)"
        )
        with self._guarded():
            row = self._db.execute(query, (date,)).fetchone()
        if row is None:
            return None
        members, left_out, informed = map(json.loads, row[1:])
        return DaySummary(
            date, row[0], tuple(members), left_out, tuple(sorted(set(members).difference(informed)))
        )

    @property
    def changes(self) -> int:
        """Grows with every write."""
        return self._db.total_changes

    def community_file(self, date: str) -> str:
        with self._guarded():
            return str(
                self._db.execute("SELECT community_file FROM days WHERE date = ?", (date,)).fetchone()[0]
            )

    def community_files(self) -> list[str]:
        with self._guarded():
            return [text for (text,) in self._db.execute("SELECT DISTINCT community_file FROM days")]

    def store(self, date: str, community_file: str, record: DayRecord) -> None:
        self._summaries.pop(date, None)
        agreement = record.agreement and json.dumps(record.agreement.model_dump())
        with self._guarded(), self._db:
            self._db.execute("BEGIN")
            self._db.execute(
                "REPLACE INTO empty_handed VALUES (?, ?)", (date, json.dumps(record.empty_handed))
            )
            self._db.execute(
                "INSERT INTO days VALUES (:date, :file, :attempt, :agreement, :failure, :left_out) "
                "ON CONFLICT (date) DO UPDATE SET community_file = :file, attempt = :attempt, "
                "agreement = :agreement, failure = :failure, left_out = :left_out",
                {
                    "date": date,
                    "file": community_file,
                    "attempt": record.attempt,
                    "agreement": agreement,
                    "failure": record.failure,
                    "left_out": json.dumps(record.left_out),
                },
            )

    def mark_informed(self, confirmations: Collection[tuple[str, str]]) -> None:
        """Each is a date and a member."""
        with self._guarded(), self._db:
            self._db.execute("BEGIN")
            self._db.executemany("INSERT OR IGNORE INTO informed VALUES (?, ?)", confirmations)
        for date in {date for date, _ in confirmations}:
            if day := self._summaries.get(date):
                left = tuple(name for name in day.unconfirmed if (date, name) not in confirmations)
                self._summaries[date] = replace(day, unconfirmed=left)

    def __exit__(self, *_: object) -> None:
        self._db.close()
