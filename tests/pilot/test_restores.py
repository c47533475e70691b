"""A house whose records have gone back, among real services."""

import contextlib
import shutil
import sqlite3

import pytest

from tests.pilot.test_services import DAY, GATE, NEXT_DAY, NEXT_GATE, signed_and_heard_nothing, statuses
from tests.processes import gridpact

pytestmark = pytest.mark.slow


def statement(pilot, expect=0):
    return gridpact("statement", "--state", pilot.state("house"), "--month", "2026-06", expect=expect).stdout


def restore(pilot, backup):
    pilot.stop("house")
    shutil.rmtree(pilot.state("house"))
    shutil.copytree(backup, pilot.state("house"))


def undo_last_commit(pilot):
    with contextlib.closing(sqlite3.connect(pilot.state("house") / "ledger.sqlite3")) as ledger:
        ledger.executescript(
            "DROP TRIGGER cleared_once; UPDATE days SET agreement = NULL; "
            "DELETE FROM informed; DELETE FROM empty_handed"
        )


def test_a_restored_house_gets_its_later_days_back_from_its_members(pilot):
    pilot.start_all()
    gridpact("backup", pilot.state("house"), "--out", pilot.folder / "copy")
    for gate, day in ((GATE, DAY), (NEXT_GATE, NEXT_DAY)):
        pilot.set_time(gate)
        for name in ("farm", "mill"):
            pilot.outcome(name, day, "agreed")
    before, agreements = (
        statement(pilot),
        [pilot.read("house", day, "agreement.json") for day in (DAY, NEXT_DAY)],
    )
    restore(pilot, pilot.folder / "copy")
    pilot.start("house")
    pilot.until(lambda: [pilot.read("house", day, "agreement.json") for day in (DAY, NEXT_DAY)] == agreements)
    assert statement(pilot) == before


@pytest.mark.parametrize("back_to", ["before the day", "the same attempt"])
def test_a_bound_member_stays_in_doubt_until_another_brings_the_agreement(pilot, monkeypatch, back_to):
    pilot.start("house")
    gridpact("backup", pilot.state("house"), "--out", pilot.folder / "copy")
    signed_and_heard_nothing(pilot, monkeypatch)
    agreement = pilot.read("house", DAY, "agreement.json")
    pilot.stop("farm")
    if back_to == "before the day":
        restore(pilot, pilot.folder / "copy")
    else:
        pilot.stop("house")
        undo_last_commit(pilot)
        shutil.rmtree(pilot.state("house") / DAY)
        (pilot.state("house") / "chain.json").unlink()
    pilot.set_time("2026-06-02 09:00")
    pilot.start("house")
    pilot.start("mill")
    pilot.says("mill", "until it hears from farm")
    assert pilot.until(lambda: statuses(pilot, "mill")) == [(DAY, "unknown")]
    assert pilot.read("mill", DAY, "result.json") is None
    pilot.start("farm")
    pilot.outcome("mill", DAY, "agreed")
    pilot.until(lambda: pilot.read("house", DAY, "agreement.json") == agreement)
    assert "mill pays the community's account 37.00" in statement(pilot)


@pytest.mark.parametrize("files", ["kept", "lost"])
def test_one_day_run_again_on_a_ledger_that_went_back_ends_in_the_same_agreement(pilot, files):
    def run_everyone():
        for name in pilot.keys:
            pilot.start(name, "--date", DAY, wait=False)
        for name in pilot.keys:
            assert pilot.running.pop(name).wait(200) == 0, pilot.log(name)
        return pilot.read("house", DAY, "agreement.json")

    first = run_everyone()
    undo_last_commit(pilot)
    if files == "lost":
        shutil.rmtree(pilot.state("house") / DAY)
    assert run_everyone() == first
    assert "mill pays the community's account 37.00" in statement(pilot)
