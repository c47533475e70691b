import pytest

from tests.protocol.misbehaviour import KINDS
from tests.protocol.phases import PHASES
from tests.protocol.simulation import Simulation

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


def survive(seeds):
    """What the schedules did, by topology."""
    seen, with_trades = {}, 0
    for seed in seeds:
        try:
            simulation = Simulation(seed).run()
        except Exception as error:
            raise AssertionError(f"replay with: python -m tests.protocol.simulation {seed}") from error
        seen.setdefault(simulation.schedule.topology, set()).update(simulation.seen)
        with_trades += bool(simulation.ledger.agreement.lines)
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
    assert set().union(*seen.values()) >= {*KINDS, "unknown outcome", "failed day"}


def test_a_seed_replays_event_for_event():
    first, second = [], []
    Simulation(14, first.append).run()
    Simulation(14, second.append).run()
    assert len(first) > 100
    assert first == second
