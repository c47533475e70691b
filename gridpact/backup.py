"""A copy of a state folder that is whole, although its service goes on writing."""

import contextlib
import os
import secrets
import shutil
import sqlite3
from pathlib import Path

from agents.history.store import HISTORY_FOLDER, MEMORY_FILE
from clearinghouse.service.ledger import LEDGER_FILE
from common.errors import GridpactError, InputError
from common.system.chain import CHAIN_FILE
from common.system.files import DAY_FOLDERS, create_privately, make_folder, write_atomically
from common.system.openings import OPENINGS_FOLDER
from common.system.service import SERVICE_FILE
from common.system.settlements import SETTLED_CHAIN_FILE
from common.system.timeline import ROSTER_FOLDER

_TRIES = 10


def copy_state(state: Path, out: Path) -> list[str]:
    """Returns the dates that the copy holds. Only records are copied, so no key kept beside them is."""
    ledger, service = state / LEDGER_FILE, state / SERVICE_FILE
    if os.path.lexists(out):
        raise InputError(f"{out} already exists, and a backup is never overwritten; choose another name")
    make_folder(out.parent)
    scratch = out.with_name(f".{out.name}.{secrets.token_hex(4)}.tmp")
    try:
        if not (any(state.glob(DAY_FOLDERS)) or ledger.exists() or service.exists()):
            raise InputError(f"{state} holds no records of a house or an agent; give the folder of --state")
        scratch.mkdir(0o700)
        # The chain goes first, so that it names no day that the copy lacks.
        for path in (state / CHAIN_FILE, state / SETTLED_CHAIN_FILE, service, state / MEMORY_FILE):
            if path.exists():
                write_atomically(scratch / path.name, path.read_bytes())
        for day in (days := [path for path in sorted(state.glob(DAY_FOLDERS)) if path.is_dir()]):
            _copy_day(day, scratch / day.name)
        for page in (state / HISTORY_FOLDER).glob(f"{DAY_FOLDERS}.json"):
            with contextlib.suppress(FileNotFoundError):  # the oldest goes as a new day begins
                write_atomically(scratch / HISTORY_FOLDER / page.name, page.read_bytes())
        for path in (*(state / OPENINGS_FOLDER).glob("*/*.json"), *(state / ROSTER_FOLDER).glob("[!.]*")):
            write_atomically(scratch / path.relative_to(state), path.read_bytes())
        # The ledger goes last, so that it holds every agreement of which the copy has a file.
        dates = _copy_ledger(ledger, scratch / LEDGER_FILE) if ledger.exists() else []
        scratch.rename(out)
    except (OSError, sqlite3.Error) as error:
        raise GridpactError(f"cannot copy {state} to {out}: {error}") from None
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    return sorted({*dates, *(day.name for day in days)})


def _copy_day(source: Path, target: Path) -> None:
    """A folder that reads the same twice is as a crash at that moment would have left it."""
    before = None
    for _ in range(_TRIES):
        with contextlib.suppress(FileNotFoundError):
            paths = [path for path in source.iterdir() if not path.name.startswith(".") and not path.is_dir()]
            files = {path.name: path.read_bytes() for path in paths}
            if files == before:
                target.mkdir(0o700)
                for name, content in files.items():
                    write_atomically(target / name, content)
                return
            before = files
    raise GridpactError(f"{source} keeps changing; take the backup when the clearing is over")


def _copy_ledger(source: Path, target: Path) -> list[str]:
    create_privately(target)
    with (
        contextlib.closing(sqlite3.connect(source, timeout=30)) as ledger,
        contextlib.closing(sqlite3.connect(target)) as copy,
    ):
        ledger.backup(copy)
        (verdict,) = copy.execute("PRAGMA integrity_check(1)").fetchone()
        if verdict != "ok":
            raise GridpactError(f"{source} is damaged ({verdict}); restore it from an earlier backup")
        return [date for (date,) in copy.execute("SELECT date FROM days")]
