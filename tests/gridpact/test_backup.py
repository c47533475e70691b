import datetime as dt
import shutil
import sqlite3
import threading
from contextlib import closing

import pytest

from clearinghouse.plan.record import DayRecord
from clearinghouse.service.ledger import Ledger
from common.errors import GridpactError, InputError
from gridpact.backup import copy_state
from tests.processes import gridpact


@pytest.fixture
def state(tmp_path):
    folder = tmp_path / "state"
    (folder / "2026-06-02").mkdir(parents=True)
    (folder / "2026-06-02" / "signed.json").write_text("{}")
    (folder / "2026-06-02" / ".result.json.0a1b.tmp").write_text("{")
    (folder / "secret.key").write_text("secret")
    return folder


def test_a_backup_holds_the_records_and_no_key(state):
    out = state / "backups" / "one"
    assert copy_state(state, out) == ["2026-06-02"]
    assert [path.name for path in out.rglob("*") if path.is_file()] == ["signed.json"]
    assert out.stat().st_mode & 0o077 == 0


def test_a_backup_is_never_overwritten_and_needs_a_state_folder(state, tmp_path):
    with pytest.raises(InputError, match="already exists"):
        copy_state(state, tmp_path)
    with pytest.raises(InputError, match="holds no records"):
        copy_state(tmp_path / "nowhere", tmp_path / "copy")


def test_a_damaged_ledger_leaves_no_backup(state, tmp_path):
    (state / "ledger.sqlite3").write_text("not a ledger" * 100)
    with pytest.raises(GridpactError, match="not a database"):
        copy_state(state, tmp_path / "copy")
    assert list(tmp_path.iterdir()) == [state]


def test_a_ledger_that_is_being_written_is_copied_as_it_stood_at_one_moment(state, tmp_path):
    dates = [str(dt.date(2026, 6, 2) + dt.timedelta(days)) for days in range(20)]
    begun = threading.Event()

    def write():
        with Ledger(state) as ledger:
            for date in dates:
                ledger.store(date, "x" * 50_000, DayRecord(failure="nobody came"))
                begun.set()

    writer = threading.Thread(target=write)
    writer.start()
    assert begun.wait(60)
    copy_state(state, tmp_path / "copy")
    writer.join()
    with closing(sqlite3.connect(tmp_path / "copy" / "ledger.sqlite3")) as copy:
        rows = copy.execute("SELECT date, length(community_file) FROM days ORDER BY date").fetchall()
    assert rows == [(date, 50_000) for date in dates[: max(1, len(rows))]]


@pytest.mark.slow
def test_a_restored_agent_gets_back_a_day_that_its_backup_lacks(pilot):
    day = "2026-06-02"
    pilot.start_all()
    gridpact("backup", pilot.state("mill"), "--out", pilot.folder / "copy")
    pilot.set_time("2026-06-01 14:00")
    pilot.outcome("mill", day, "agreed")
    lost = pilot.read("mill", day, "result.json")
    pilot.stop("mill")
    shutil.rmtree(pilot.state("mill"))
    shutil.copytree(pilot.folder / "copy", pilot.state("mill"))
    pilot.set_time("2026-06-02 09:00")
    pilot.start("mill")
    pilot.outcome("mill", day, "missed")
    pilot.stop("mill")
    gridpact(*pilot.arguments("mill"), "--date", day, cwd=pilot.folder / "mill")
    found = pilot.read("mill", day, "result.json")
    assert found["agreement_root"] == lost["agreement_root"]
    assert found["members"]["mill"]["payment"] == lost["members"]["mill"]["payment"] > 0
    assert pilot.outcome("mill", day)["status"] == "agreed"
