"""Progress on disk. Totals come from queries, so no day stays in memory."""

import contextlib
import datetime as dt
import json
import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from agents.plan.results import Document
from common.errors import GridpactError, InputError
from gridpact.batch.jobs import BadDay

STORE_FORMAT = 2
STORE_NAME = "progress.sqlite"
MOST_WARNINGS = 50
_APPLICATION_ID = int.from_bytes(b"GPst")
# Format 1 kept a study's figures in tables of its own. They stay, and their days are worked out again, since
# its peak charges and its self-sufficiency were wrong.
_SCHEMA = f"""
BEGIN;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {STORE_FORMAT};
CREATE TABLE jobs (track TEXT, date TEXT, fingerprint TEXT, result BLOB, PRIMARY KEY (track, date));
COMMIT;
"""
# Only the jobs that this run has checked against today's inputs count, so it lists what they hold in
# temporary tables. A bad day is never kept: it is tried again.
_THIS_RUN = """
CREATE TEMP TABLE bad_days (date TEXT PRIMARY KEY, reason TEXT, bad_input INTEGER);
CREATE TEMP TABLE run_warnings (date TEXT, text TEXT, PRIMARY KEY (date, text));
"""


class Store:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def kept(self, track: str, date: dt.date | str) -> tuple[str, Document] | None:
        """The fingerprint and the result of an earlier job."""
        row = self.query(
            "SELECT fingerprint, result FROM jobs WHERE track = ? AND date = ?", track, str(date)
        ).fetchone()
        try:
            return (row[0], json.loads(zlib.decompress(row[1]))) if row else None
        except (zlib.error, ValueError, TypeError):
            return None

    def result(self, track: str, date: str) -> Document:
        kept = self.kept(track, date)
        assert kept is not None
        return kept[1]

    def keep(self, track: str, date: dt.date, fingerprint: str, result: Document) -> Document:
        """Returns the result as a later run will read it."""
        text = json.dumps(result)
        self.query(
            "REPLACE INTO jobs VALUES (?, ?, ?, ?)",
            track,
            str(date),
            fingerprint,
            zlib.compress(text.encode(), 1),
        )
        return dict(json.loads(text))

    def keep_bad(self, date: dt.date, day: BadDay) -> bool:
        """Whether that is news."""
        return self.insert("bad_days", date, _storable(day.reason), day.bad_input)

    def note_warnings(self, date: dt.date, texts: Iterable[str]) -> None:
        for text in texts:
            self.insert("run_warnings", date, _storable(text))

    def commonest_warnings(self) -> list[Document]:
        rows = self.query(
            "SELECT text, count(*) AS days, min(date) AS first_date FROM run_warnings "
            f"GROUP BY text ORDER BY days DESC, first_date, text LIMIT {MOST_WARNINGS}"
        )
        return [dict(row) for row in rows]

    def bad_day_rows(self) -> Iterator[Sequence[object]]:
        yield "date", "reason"
        for date, reason in self.query("SELECT date, reason FROM bad_days ORDER BY date"):
            yield date, " | ".join(reason.splitlines())

    def query(self, sql: str, *values: object) -> sqlite3.Cursor:
        return self._connection.execute(sql, values)

    def insert(self, table: str, date: dt.date | str, *values: object) -> bool:
        return (
            self.query(
                f"INSERT OR IGNORE INTO {table} VALUES (?{', ?' * len(values)})", str(date), *values
            ).rowcount
            > 0
        )


def _storable(text: str) -> str:
    """A message may quote a path whose bytes are not UTF-8."""
    return text.encode(errors="backslashreplace").decode()


@contextlib.contextmanager
def open_store(folder: Path) -> Iterator[Store]:
    """It stays locked until closed, which keeps a second run out of the folder."""
    path = folder / STORE_NAME
    start_afresh = "delete it to start afresh, or choose another folder"
    try:
        with contextlib.closing(sqlite3.connect(path, timeout=2, isolation_level=None)) as connection:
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
            elif version < STORE_FORMAT:
                connection.executescript(_SCHEMA)
            connection.executescript(_THIS_RUN)
            yield Store(connection)
    except sqlite3.Error as error:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code == sqlite3.SQLITE_BUSY:
            raise GridpactError(f"another study is using {folder}; give each its own folder") from None
        if code in (sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CORRUPT):
            raise InputError(f"{path} is damaged; {start_afresh}") from None
        raise GridpactError(f"cannot write {path}: {error}") from None
