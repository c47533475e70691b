"""Writing files so that a crash or a full disk never leaves half of one."""

import contextlib
import csv
import hashlib
import io
import json
import os
import re
import secrets
import sqlite3
import stat
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from common.errors import GridpactError, InputError

DAY_FOLDERS = "[0-9][0-9][0-9][0-9]-[0-9][0-9]-[0-9][0-9]"  # in a state folder

_DEVICE_NAMES = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)
_MAX_FOLDER_BYTES = 120
_ROWS_AT_ONCE = 1000


def write_atomically(path: Path, content: bytes | str | Iterable[str], *, durable: bool = True) -> None:
    """Waiting for the disk is slow. What a rerun would simply make again need not be `durable`."""
    scratch = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        _make_parents(path, durable)
        create_privately(scratch)
        with scratch.open("wb") as file:
            pieces = [content] if isinstance(content, bytes | str) else content
            file.writelines(piece.encode() if isinstance(piece, str) else piece for piece in pieces)
            file.flush()
            if durable:
                os.fsync(file.fileno())
        scratch.replace(path)
        if durable:
            sync_folder(path.parent)
    except OSError as error:
        raise GridpactError(f"cannot write {path}: {error.strerror}") from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def create_privately(path: Path) -> None:
    """Make sure that a file exists. A new one is open to nobody to whom its folder is closed."""
    if not path.exists():
        path.touch(path.parent.stat().st_mode & 0o666 | 0o600)


def _make_parents(path: Path, durable: bool) -> None:
    if not (folder := path.parent).is_dir():
        _make_parents(folder, durable)
        folder.mkdir(folder.parent.stat().st_mode & 0o777 | 0o700, exist_ok=True)
        if durable:
            sync_folder(folder.parent)


def sync_folder(path: Path) -> None:
    """A new name survives a power cut only once its folder has been written."""
    if os.name == "posix" and os.access(path, os.R_OK):
        folder = os.open(path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def make_folder(path: Path, mode: int = 0o777) -> None:
    """Find out before any work is done that its results will have nowhere to go."""
    try:
        path.mkdir(mode, parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"{path} is not a folder; choose another place") from None
    except OSError as error:
        raise GridpactError(f"cannot create {path}: {error.strerror}") from None


@contextlib.contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Keep other users and a second process out of a state folder. SQLite's lock dies with its holder."""
    make_folder(folder, 0o700)
    with contextlib.suppress(OSError):
        sync_folder(folder.parent)
        # Access for a group alone was granted on purpose, and a sticky folder is shared by design.
        if (mode := folder.stat().st_mode) & stat.S_IRWXO and not mode & stat.S_ISVTX:
            folder.chmod(0o700)
        create_privately(folder / ".lock")
    with contextlib.ExitStack() as stack:
        try:
            lock = stack.enter_context(contextlib.closing(sqlite3.connect(folder / ".lock", timeout=2)))
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise GridpactError(
                    f"another gridpact is using {folder}; give each its own --state"
                ) from None
            raise GridpactError(f"cannot write in {folder}: {error}") from None
        yield


def json_text(value: Any, indent: str = "") -> str:
    """JSON with a key a line and a series a line."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        items = (f"{inner}{json_text(key)}: {json_text(item, inner)}" for key, item in value.items())
        return "{\n" + ",\n".join(items) + f"\n{indent}}}"
    if isinstance(value, list | tuple) and value and isinstance(value[0], dict):
        return "[\n" + ",\n".join(inner + json_text(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, ensure_ascii=False, allow_nan=False)


def write_json(path: Path, value: Any, *, durable: bool = True) -> None:
    write_atomically(path, json_text(value) + "\n", durable=durable)


def read_bytes(path: Path, most: int = -1) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(most)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None


def read_json(path: Path) -> Any:
    return parse_json(read_bytes(path), path)


def parse_json(raw: bytes, path: Path | str) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(table := dict(pairs)) < len(pairs):
            raise ValueError("a key occurs twice in one object")
        return table

    try:
        return json.loads(raw, object_pairs_hook=without_repeats)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}") from None


def read_versioned(path: Path, version: int) -> dict[str, Any]:
    data = read_json(path)
    if not isinstance(data, dict) or type(data.get("format")) is not int:
        raise InputError(f"{path} was not written by gridpact: it has no format number")
    if data["format"] > version:
        raise InputError(f"{path} has format {data['format']}, which needs a newer gridpact")
    return data


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    """CSV in which no text can start a spreadsheet formula. Pass numbers as numbers."""

    def inert(cell: object) -> object:
        risky = isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@＝＋－＠"))
        return f"'{cell}" if risky else cell

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(inert, row) for row in rows)
    return text.getvalue()


def folder_name(name: str) -> str:
    """A member's name as one harmless path component, different for different names."""

    def escaped(text: str) -> str:
        return "".join(f"%{byte:02X}" for byte in text.encode())

    safe = re.sub(r'[<>:"/\\|?*%.~]|^[ -]| $', lambda match: escaped(match[0]), name)
    if _DEVICE_NAMES.fullmatch(safe):
        safe = escaped(safe[0]) + safe[1:]
    if len(safe.encode()) > _MAX_FOLDER_BYTES:
        head = safe.encode()[: _MAX_FOLDER_BYTES - 17].decode(errors="ignore")
        safe = f"{head}~{hashlib.sha256(name.encode()).hexdigest()[:16]}"
    return safe


def write_csv(path: Path, rows: Iterable[Sequence[object]]) -> None:
    """A few rows at a time, so that a year need not fit in memory."""
    remaining = iter(rows)
    write_atomically(path, iter(lambda: csv_text(islice(remaining, _ROWS_AT_ONCE)), ""))
