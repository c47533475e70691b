import signal

import pytest

from tests.plan.faults.phases import PHASES
from tests.plan.faults.pilot import EVERYONE

pytestmark = pytest.mark.slow
KILLED = -signal.SIGKILL
IN_EACH_PHASE = [f"send:{phase}" for phase in PHASES]


@pytest.mark.parametrize("fault", [*IN_EACH_PHASE, "commit"])
def test_a_killed_house_clears_the_day_once_when_it_is_back(new_pilot, fault):
    pilot = new_pilot()
    mill, doomed = pilot.mill(), pilot.house(fault)
    pilot.others()
    pilot.ends(doomed, KILLED)
    pilot.ends(pilot.house(), 0)
    pilot.ends(mill, 0)
    # An attempt is stored before its invitations leave, and a stored agreement is never made again.
    attempts = 1 if fault in ("send:joining", "send:announcing") else 2
    assert pilot.check_cleared(EVERYONE).terms.attempt == attempts


@pytest.mark.parametrize("fault", [*IN_EACH_PHASE, "outcome"])
def test_a_killed_agent_rejoins_when_it_is_back(new_pilot, fault):
    pilot = new_pilot("bilateral" if fault in IN_EACH_PHASE[::2] else "pool", round_seconds=60)
    house, doomed = pilot.house(), pilot.mill(fault)
    pilot.others()
    pilot.ends(doomed, KILLED)
    assert (pilot.day("mill") / "signed.json").exists() == (fault in ("send:signing", "outcome"))
    pilot.ends(pilot.mill(), 0)
    if fault != "send:announcing":  # its receipt is lost, and the house waits out round_seconds for it
        pilot.ends(house, 0)
    pilot.check_cleared(EVERYONE)


def test_an_agent_that_signed_and_heard_nothing_says_so_and_finds_out_later(new_pilot):
    pilot = new_pilot()
    doomed, mill = pilot.house("send:announcing"), pilot.mill()
    pilot.others()
    pilot.ends(doomed, KILLED)
    mill.terminate()
    assert "the outcome is unknown" in pilot.ends(mill, 1)
    assert "the outcome is unknown" in pilot.ends(pilot.mill(wait_seconds=2), 1)
    assert not (pilot.day("mill") / "result.json").exists()
    assert not (pilot.day("mill") / "schedule.csv").exists()

    (pilot.folder / "mill.toml").write_text("a site file that no longer parses")
    house = pilot.house()
    pilot.ends(pilot.mill(), 0)
    pilot.ends(house, 0)
    assert pilot.check_cleared(EVERYONE).terms.attempt == 1


def test_asking_again_returns_the_same_agreement(new_pilot):
    pilot = new_pilot()
    house, mill = pilot.house(), pilot.mill()
    pilot.others()
    pilot.ends(house, 0), pilot.ends(mill, 0)
    root = pilot.check_cleared(EVERYONE).root
    files = [pilot.day(party) / "agreement.json" for party in ("house", "mill")]
    before = [path.read_bytes() for path in files]

    pilot.ends(pilot.mill(), 0)  # from its own disk, with no house
    for path in files:
        path.unlink()
    (pilot.day("mill") / "result.json").unlink()
    mill = pilot.mill()
    assert "still trying" in next(line for line in mill.stdout if "cannot reach" in line)
    assert root in pilot.ends(pilot.house(), 0)
    pilot.ends(mill, 0)
    assert [path.read_bytes() for path in files] == before
    pilot.check_cleared(EVERYONE)


def test_an_agent_with_a_full_disk_signs_nothing_and_the_rest_clear(new_pilot):
    pilot = new_pilot()
    house, mill = pilot.house(), pilot.mill("full:disclosure")
    pilot.others()
    assert "cannot write" in pilot.ends(mill, 1)
    assert "left out mill: it failed on its own side" in pilot.ends(house, 0)
    assert not list(pilot.day("mill").iterdir())
    pilot.check_cleared([name for name in EVERYONE if name != "mill"])


@pytest.mark.parametrize("fault", ["full:0", "full:signing"])
def test_a_house_with_a_full_disk_announces_nothing_and_clears_when_there_is_room(new_pilot, fault):
    pilot = new_pilot()
    full, mill = pilot.house(fault), pilot.mill()
    pilot.others()
    output = pilot.ends(full, 1)
    assert "cannot " in output
    assert str(pilot.folder / "house") in output
    assert not list(pilot.folder.glob("*/*/agreement.json"))
    pilot.ends(pilot.house(), 0)
    pilot.ends(mill, 0)
    pilot.check_cleared(EVERYONE)
