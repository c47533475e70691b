"""The cache on disk: the days that were fetched, and the calls that count against each provider's limit.

It holds values and no replies, so neither a token nor an address that a provider echoes is kept.
All processes of one user share it, and with it the limits.
"""

import contextlib
import datetime as dt
import json
import os
import sqlite3
import time
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from common.system.logs import log

FOLDER_VARIABLE = "GRIDPACT_CACHE"
_FILE = "feeds-1.sqlite"
_LOCK_SECONDS = 30.0
_TABLES = """
CREATE TABLE IF NOT EXISTS days (source TEXT, date TEXT, record BLOB, PRIMARY KEY (source, date));
CREATE TABLE IF NOT EXISTS calls (provider TEXT, at REAL);
CREATE TABLE IF NOT EXISTS pauses (provider TEXT PRIMARY KEY, since REAL, until REAL);
"""

now, sleep = time.time, time.sleep  # the feeds' only clock


@dataclass(frozen=True)
class Record:
    """What a source has for one local day, in kW, price per kWh, °C or m/s."""

    asked_at: float
    fetched_at: float  # earlier, if the last answer held less than this
    starts: list[int]
    ends: list[int]
    values: list[float]
    account: dict[str, Any]  # of the reader
    fault: str = ""  # why a row gave no value

    @property
    def seconds(self) -> int:
        return sum(self.ends) - sum(self.starts)


@cache
def _stand_in(wanted: str, why: str) -> "TemporaryDirectory[str]":
    log.warning(
        f"feeds cannot be kept in {wanted}: {why}; set {FOLDER_VARIABLE} to a folder that can hold them"
    )
    return TemporaryDirectory(prefix="gridpact-feeds-")


def _connect(folder: Path) -> sqlite3.Connection:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    # A home's readings are private. Closing a file would release the locks of this process's other threads.
    if not (folder / _FILE).exists():
        (folder / _FILE).touch(mode=0o600)
    connection = sqlite3.connect(folder / _FILE, timeout=_LOCK_SECONDS)
    try:
        connection.executescript(_TABLES)
        connection.execute("BEGIN IMMEDIATE")
    except sqlite3.Error:
        connection.close()
        raise
    return connection


@contextlib.contextmanager
def _opened() -> Iterator[sqlite3.Connection]:
    """One transaction, on a connection of its own so that threads and forks share none."""
    usual = f"{os.environ.get('XDG_CACHE_HOME') or '~/.cache'}/gridpact"
    wanted = os.environ.get(FOLDER_VARIABLE) or usual
    try:
        connection = _connect(Path(wanted).expanduser())
    except (OSError, RuntimeError, sqlite3.Error) as error:
        connection = _connect(Path(_stand_in(wanted, str(getattr(error, "strerror", error))).name))
    with contextlib.closing(connection), connection:
        yield connection


def read(source: str, first: dt.date, last: dt.date) -> dict[dt.date, Record]:
    records = {}
    with contextlib.suppress(sqlite3.Error), _opened() as database:
        query = "SELECT date, record FROM days WHERE source = ? AND date BETWEEN ? AND ?"
        for date, packed in database.execute(query, (source, str(first), str(last))).fetchall():
            with contextlib.suppress(ValueError, TypeError, zlib.error):  # a damaged day is fetched again
                records[dt.date.fromisoformat(date)] = Record(**json.loads(zlib.decompress(packed)))
    return records


def write(source: str, records: dict[dt.date, Record]) -> None:
    rows = [
        (source, str(date), zlib.compress(json.dumps(vars(each)).encode())) for date, each in records.items()
    ]
    try:
        with _opened() as database:
            database.executemany("REPLACE INTO days VALUES (?, ?, ?)", rows)
    except sqlite3.Error as error:
        log.warning(f"a feed could not be kept on disk: {error}")


def claim_call(provider: str, calls: int, seconds: float) -> float:
    """Count a call and return 0, or else return how long it is until one is allowed."""
    with contextlib.suppress(sqlite3.Error), _opened() as database:
        at = now()
        # Entries from the future come of a clock that was set back.
        database.execute(
            "DELETE FROM calls WHERE provider = ? AND (at <= ? OR at > ?)",
            (provider, at - seconds, at + seconds),
        )
        count, oldest = database.execute(
            "SELECT COUNT(*), MIN(at) FROM calls WHERE provider = ?", (provider,)
        ).fetchone()
        (until,) = database.execute(
            "SELECT MAX(until) FROM pauses WHERE provider = ? AND since <= ?", (provider, at)
        ).fetchone()
        if (wait := max(until or 0.0, oldest + seconds if count >= calls else 0.0) - at) > 0:
            return float(wait)
        database.execute("INSERT INTO calls VALUES (?, ?)", (provider, at))
    return 0.0


def pause(provider: str, seconds: float) -> None:
    with contextlib.suppress(sqlite3.Error), _opened() as database:
        database.execute("REPLACE INTO pauses VALUES (?, ?, ?)", (provider, now(), now() + seconds))
