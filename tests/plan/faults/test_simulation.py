import re
import subprocess
import sys

import pytest

from tests.deploy.folders import ROOT
from tests.plan.faults.misbehaviour import KINDS
from tests.plan.faults.phases import PHASES
from tests.plan.faults.simulation import Simulation

CRASHES = {(side, phase) for side in ("house", "agent") for phase in PHASES}
HALF_DONE = {
    ("house", "inviting", "after Store"),
    ("house", "announcing", "after Store"),
    ("house", "announcing", "after Send"),
    ("house", "signing", "after Send"),
    ("agent", "signing", "after Pledge"),
    ("agent", "announcing", "after Outcome"),
}
WEATHER = {"loss", "duplicate", "straggler", "partition", "left out"}


def survive(seeds, sealed=False, excerpts=False):
    """What the schedules did, by topology."""
    seen, with_trades = {}, 0
    for seed in seeds:
        try:
            simulation = Simulation(seed, sealed=sealed, excerpts=excerpts).run()
        except Exception as error:
            options = " --sealed" * sealed + " --excerpts" * excerpts
            command = f"python -m tests.plan.faults.simulation {seed}{options}"
            raise AssertionError(f"replay with: {command}") from error
        seen.setdefault(simulation.schedule.topology, set()).update(simulation.seen)
        with_trades += bool(simulation.ledger.agreement.terms.traders)
    assert with_trades > 0.6 * len(seeds), "too many days ended with nothing to sign"
    return seen


def test_the_day_survives_a_crash_of_either_side_in_every_phase():
    assert set().union(*survive(range(32)).values()) >= CRASHES | WEATHER


@pytest.mark.slow
@pytest.mark.parametrize("first", [1000, 1500])
def test_five_hundred_schedules_keep_every_invariant(first):
    seen = survive(range(first, first + 500))
    for topology in ("bilateral", "links", "pool"):
        assert not (CRASHES | HALF_DONE | WEATHER) - seen[topology], topology
    assert set().union(*seen.values()) >= {
        *KINDS,
        "unknown outcome",
        "failed day",
        "restore",
        "recovery",
        "release",
        "shortcut",
        *(f"meter {how}" for how in ("late", "dead", "corrected")),
        *(f"settled by {count}" for count in (0, 3, 4)),
        *(f"settling {mishap}" for mishap in ("crash", "partition", "restore")),
        "correction",
    }


@pytest.mark.slow
def test_two_hundred_schedules_of_a_sealed_pool_keep_every_invariant():
    seen = survive(range(200), sealed=True)["pool"]
    assert seen >= CRASHES | HALF_DONE | WEATHER | {"recovery", "release", "correction", "settling restore"}


@pytest.mark.slow
@pytest.mark.parametrize("sealed", [False, True])
def test_schedules_of_a_pool_with_excerpts_keep_every_invariant(sealed):
    assert survive(range(40), sealed, excerpts=True)["pool"] >= WEATHER | {
        "recovery",
        "release",
        "correction",
    }


def test_a_signer_is_released_on_the_word_of_a_member_that_holds_a_later_agreement():
    assert "release" in Simulation(1041).run().seen


def test_the_house_stays_for_a_left_out_signer_that_is_still_in_doubt():
    # These mishaps lead there under some losses and delays. Which ones depends on the number of rounds.
    for weather in range(100):
        events = []
        simulation = Simulation(16765, events.append)
        simulation.rng.seed(weather)
        simulation.run()
        calm = "\n".join(events).partition("the faults stop")[2]
        if doubt := re.search(r"(?s)house -> (\w+): type=closed.*house -> \1: type=undecided(.*)", calm):
            break
    else:
        pytest.fail("no signer was left out while in doubt")
    name, afterwards = doubt.groups()
    assert name not in simulation.ledger.agreement.terms.members
    assert f"house -> {name}: type=released" in afterwards.partition("house exits")[0]
    assert simulation.disks[name].result["status"] == "no_agreement"


def test_a_seed_replays_event_for_event():
    first, second = [], []
    Simulation(14, first.append).run()
    Simulation(14, second.append).run()
    assert len(first) > 100
    assert first == second


def test_the_command_runs_any_number_of_seeds():
    command = [sys.executable, "-m", "tests.plan.faults.seeds", "3", "--first", "40", "--workers", "1"]
    printed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    assert printed.endswith("3 schedules from seed 40; 0 broke an invariant.\n")
