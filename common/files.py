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
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from common.errors import GridpactError, InputError

_DEVICE_NAMES = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)
_MAX_FOLDER_BYTES = 120


def write_atomically(path: Path, text: str | Iterable[str], *, durable: bool = True) -> None:
    """Waiting for the disk is slow. What a rerun would simply make again need not be `durable`."""
    scratch = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with scratch.open("x", encoding="utf-8", newline="") as file:
            file.writelines([text] if isinstance(text, str) else text)
            file.flush()
            if durable:
                os.fsync(file.fileno())
        scratch.replace(path)
        if durable and os.name == "posix":
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
    except OSError as error:
        raise GridpactError(f"cannot write {path}: {error.strerror}") from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def make_folder(path: Path) -> None:
    """Find out before any work is done that its results will have nowhere to go."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"{path} is not a folder; choose another place") from None
    except OSError as error:
        raise GridpactError(f"cannot create {path}: {error.strerror}") from None


@contextlib.contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Keep a second process out of a state folder. SQLite's lock is portable and dies with its holder."""
    make_folder(folder)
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


def read_json(path: Path) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(table := dict(pairs)) < len(pairs):
            raise ValueError("a key occurs twice in one object")
        return table

    try:
        return json.loads(path.read_bytes(), object_pairs_hook=without_repeats)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}") from None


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
