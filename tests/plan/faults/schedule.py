"""What a seed decides before its day starts."""

from dataclasses import dataclass

from tests.plan.faults.misbehaviour import KINDS, Misbehaviour
from tests.plan.faults.phases import PHASES, ROUND_PHASES
from tests.plan.faults.village import NET_LOAD_KW, TOPOLOGIES

HOUSE = "house"
TRADERS = ("farm", "mill", "school")


@dataclass
class Mishap:
    """Strikes a party at a batch of actions in a phase, after letting `skip` such batches pass."""

    kind: str  # "crash", "partition", "restore" (a crash that takes the ledger back) or "shortcut"
    party: str
    phase: str
    skip: int
    seconds: float


@dataclass
class Schedule:
    topology: str
    metered: bool  # the day is settled too
    mild: bool  # every outage is shorter than the timeouts, so the day must clear with nobody's help
    loss: float
    duplication: float
    straggling: float  # the share of messages that are held up for as long as two minutes
    mishaps: list[Mishap]
    culprit: str | None
    misbehaviour: Misbehaviour | None


def draw_schedule(seed, rng):
    mild = rng.random() < 0.4

    def mishap(kind, party, phase):
        skip = rng.choice([0, 0, 1, 4, 9]) if phase == "trading" else rng.randrange(2)
        once = phase not in ROUND_PHASES[:3]
        seconds = rng.uniform(1, 6) if mild else rng.choice([0.01, 1, 10, 40, 200]) * rng.uniform(0.5, 1)
        return Mishap(kind, party, phase, 0 if once else skip, seconds)

    # The first crash goes round every topology, side and phase in 48 seeds. The rest is chance.
    first = HOUSE if seed % 2 else rng.choice(TRADERS)
    mishaps = [mishap("crash", first, PHASES[seed // 2 % len(PHASES)])]
    for _ in range(rng.randrange(2 if mild else 4)):
        party = rng.choice([HOUSE, HOUSE, *NET_LOAD_KW])
        phase = rng.choice([*PHASES, "signing", "signing", "announcing", "announcing"])
        mishaps.append(mishap(rng.choice(["crash", "crash", "partition"]), party, phase))
    if not mild and rng.random() < 0.4:
        mishaps.insert(
            0, mishap("restore", HOUSE, rng.choice(["signing", "announcing", "announcing", "trading"]))
        )
    if not mild and rng.random() < 0.1:
        mishaps.append(Mishap("shortcut", rng.choice(TRADERS), "trading", 0, 0.0))
    culprit = rng.choice([name for name in TRADERS if name != first]) if rng.random() < 0.3 else None
    return Schedule(
        topology=TOPOLOGIES[seed % len(TOPOLOGIES)],
        metered=seed % 12 in (8, 11),  # half of the pools, with a first crash on either side
        mild=mild,
        loss=rng.choice([0, 0.03] if mild else [0, 0.03, 0.1, 0.25]),
        duplication=rng.choice([0, 0.05, 0.2]),
        straggling=0 if mild else rng.choice([0, 0.02, 0.1]),
        mishaps=mishaps,
        culprit=culprit,
        misbehaviour=culprit and Misbehaviour(rng.choice(KINDS), rng.choice(ROUND_PHASES)),
    )
