"""The house's memory: one SQLite file, written through to the disk before anything is announced."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from clearinghouse.machine import DayRecord
from common.agreement import Agreement
from common.errors import GridpactError, InputError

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
CREATE TRIGGER cleared_once BEFORE UPDATE ON days WHEN old.agreement IS NOT NULL OR new.attempt < old.attempt
BEGIN SELECT RAISE(ABORT, 'a cleared day cannot change, nor an attempt be used again'); END;
PRAGMA user_version = {SCHEMA_VERSION};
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


class Ledger:
    def __init__(self, folder: Path) -> None:
        self.path = folder / LEDGER_FILE
        with self._guarded():
            self._db = sqlite3.connect(self.path, isolation_level=None)
            self._db.execute("PRAGMA synchronous = FULL")
            (version,) = self._db.execute("PRAGMA user_version").fetchone()
            if version == 0:
                self._db.executescript(_SCHEMA)
        if version > SCHEMA_VERSION:
            self._db.close()
            raise InputError(f"{self.path} has schema version {version}, which needs a newer gridpact")

    @contextmanager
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
        if row is None:
            return None
        attempt, agreement, failure, left_out = row
        agreement = agreement and Agreement.model_validate(json.loads(agreement))
        return DayRecord(attempt, agreement, failure, json.loads(left_out), {name for (name,) in informed})

    def decided(self) -> dict[str, bool]:
        """Each date that has an outcome, and whether that is an agreement."""
        query = (
            "SELECT date, agreement IS NOT NULL FROM days WHERE agreement IS NOT NULL OR failure IS NOT NULL"
        )
        with self._guarded():
            return {date: bool(agreed) for date, agreed in self._db.execute(query)}

    def recent(self, count: int) -> tuple[DaySummary, ...]:
        """The last days that have an outcome, the latest first."""
        query = (
            "SELECT date, failure, coalesce(json_extract(agreement, '$.terms.members'), '[]'), left_out, "
            "(SELECT json_group_array(member) FROM informed WHERE informed.date = days.date) "
            "FROM days WHERE agreement IS NOT NULL OR failure IS NOT NULL ORDER BY date DESC LIMIT ?"
        )
        with self._guarded():
            rows = self._db.execute(query, (count,)).fetchall()
        days = []
        for date, failure, *lists in rows:
            members, left_out, informed = map(json.loads, lists)
            unconfirmed = tuple(sorted(set(members).difference(informed)))
            days.append(DaySummary(date, failure, tuple(members), left_out, unconfirmed))
        return tuple(days)

    @property
    def changes(self) -> int:
        """Grows with every write."""
        return self._db.total_changes

    def community_file(self, date: str) -> str:
        with self._guarded():
            return str(
                self._db.execute("SELECT community_file FROM days WHERE date = ?", (date,)).fetchone()[0]
            )

    def store(self, date: str, community_file: str, record: DayRecord) -> None:
        agreement = record.agreement and json.dumps(record.agreement.model_dump())
        with self._guarded():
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

    def mark_informed(self, date: str, members: list[str]) -> None:
        with self._guarded(), self._db:
            self._db.execute("BEGIN")
            self._db.executemany(
                "INSERT OR IGNORE INTO informed VALUES (?, ?)", ((date, name) for name in members)
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._db.close()
