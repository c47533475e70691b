"""A study's progress on disk. Totals come from queries, so no day stays in memory."""

import contextlib
import datetime as dt
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from common.errors import GridpactError, InputError
from gridpact.studies.figures import COLUMNS, PEAKS
from gridpact.studies.jobs import BadDay, ClearedDay

STORE_FORMAT = 1
STORE_NAME = "progress.sqlite"
_APPLICATION_ID = int.from_bytes(b"GPst")

_SCHEMA = f"""
BEGIN;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {STORE_FORMAT};
CREATE TABLE days (date TEXT PRIMARY KEY, fingerprint TEXT NOT NULL, {", ".join(PEAKS)});
CREATE TABLE figures (date TEXT, place INTEGER, member TEXT, {", ".join(COLUMNS)}, PRIMARY KEY (date, place));
CREATE TABLE warnings (date TEXT, text TEXT, PRIMARY KEY (date, text));
COMMIT;
"""
# Only the days that this run has checked against today's inputs count. Others stay for a later run,
# and a bad day is never kept: it is tried again.
_THIS_RUN = """
CREATE TEMP TABLE checked (date TEXT PRIMARY KEY);
CREATE TEMP TABLE bad_days (date TEXT PRIMARY KEY, reason TEXT, bad_input INTEGER);
CREATE TEMP VIEW study_days AS SELECT * FROM days JOIN checked USING (date);
CREATE TEMP VIEW study_figures AS SELECT * FROM figures JOIN checked USING (date);
CREATE TEMP VIEW study_warnings AS SELECT * FROM warnings JOIN checked USING (date);
"""


class Store:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def reuse(self, date: dt.date, fingerprint: str) -> bool | None:
        """True if the day is kept for these inputs, False if for others, and None if it is new."""
        row = self.query("SELECT fingerprint FROM days WHERE date = ?", str(date)).fetchone()
        if row and row["fingerprint"] == fingerprint:
            with self._connection:
                self.query("INSERT INTO checked VALUES (?)", str(date))
            return True
        return False if row else None

    def keep(self, date: dt.date, fingerprint: str, day: ClearedDay) -> None:
        with self._connection:
            for table in ("days", "figures", "warnings"):
                self.query(f"DELETE FROM {table} WHERE date = ?", str(date))
            self._insert("days", date, fingerprint, *day.peaks)
            for place, (name, figures) in enumerate(day.members.items()):
                self._insert("figures", date, place, name, *(figures[key] for key in COLUMNS))
            for text in day.warnings:
                self._insert("warnings", date, _storable(text))
            self._insert("checked", date)

    def keep_bad(self, date: dt.date, day: BadDay) -> None:
        with self._connection:
            self._insert("bad_days", date, _storable(day.reason), day.bad_input)

    def query(self, sql: str, *values: object) -> sqlite3.Cursor:
        return self._connection.execute(sql, values)

    def _insert(self, table: str, date: dt.date, *values: object) -> None:
        self.query(f"INSERT INTO {table} VALUES (?{', ?' * len(values)})", str(date), *values)


def _storable(text: str) -> str:
    """A message may quote a path whose bytes are not UTF-8."""
    return text.encode(errors="backslashreplace").decode()


@contextlib.contextmanager
def open_store(folder: Path) -> Iterator[Store]:
    """It stays locked until closed, which keeps a second study out of the folder."""
    path = folder / STORE_NAME
    start_afresh = "delete it to start afresh, or choose another folder"
    try:
        with contextlib.closing(sqlite3.connect(path, timeout=2)) as connection:
            connection.row_factory = sqlite3.Row
            connection.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; COMMIT;")
            tables, owner, version = (
                connection.execute(sql).fetchone()[0]
                for sql in (
                    "SELECT count(*) FROM sqlite_master",
                    "PRAGMA application_id",
                    "PRAGMA user_version",
                )
            )
            if not tables:
                connection.executescript(_SCHEMA)
            elif owner != _APPLICATION_ID:
                raise InputError(f"{path} is not the progress of a study; {start_afresh}")
            elif version > STORE_FORMAT:
                raise InputError(f"{path} has format {version}, which needs a newer gridpact; {start_afresh}")
            connection.executescript(_THIS_RUN)
            yield Store(connection)
    except sqlite3.Error as error:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code == sqlite3.SQLITE_BUSY:
            raise GridpactError(f"another study is using {folder}; give each its own folder") from None
        if code in (sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CORRUPT):
            raise InputError(f"{path} is damaged; {start_afresh}") from None
        raise GridpactError(f"cannot write {path}: {error}") from None
