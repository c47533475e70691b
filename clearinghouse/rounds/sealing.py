"""The house's side of sealing, in the plan and on meters: from a masked sum to seals that add up."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from clearinghouse.rounds.dialogue import POOL, Dialogue, Misbehaved, NoAgreement, ask
from common.market.community import Community
from common.market.rounding import SETTLING_ROOM, STEPS_A_TICK, Claim
from common.protocol.amounts import TICKS_PER_UNIT
from common.protocol.commitments import total
from common.protocol.phases import Size, Values
from common.protocol.sealing import CUTOFFS, MAX_ROUNDING_ROUNDS, ROUNDING, SEALING, TALLYING, Cutoff, Cutoffs
from common.protocol.seals import Sealing

# A cutoff before every place in the queue. In the largest pool that takes a loss below 838 ticks, where
# rounding down costs less than one.
_NOBODY = -(2.0**39)


def seal_lines(
    community: Community, members: Sequence[str], slots: int, lost_ticks: float, absent: Sequence[str] = ()
) -> Dialogue[tuple[Sealing, dict[str, str]]]:
    """Returns each line's hash as well. `absent` hold a contract, and are not here to settle it."""
    sizes = dict.fromkeys([POOL, *members], Size.settling(slots))
    cutoff = yield from _find_cutoff(community, lost_ticks, absent, sizes)
    tallied = yield from ask(TALLYING, 1, {POOL: Cutoff(cutoff)}, sizes)
    answers = yield from ask(SEALING, 1, dict.fromkeys(members, Values()), sizes)
    hashes, views, seals = zip(*(answers[name].parts() for name in members), strict=True)
    ((view, _),) = Counter(views).most_common(1)
    are_points = all(map(total, zip(*seals, strict=True)))  # these sums are needed anyway
    for name, own_view, seal in zip(members, views, seals, strict=True):
        if own_view != view or not (are_points or total(seal)):
            raise Misbehaved(name, "a seal that is not made of points, or is for other rounds")
    imbalance, totals = tallied[POOL].joined()
    sealing = Sealing(view=view, seals=list(map(str, seals)), imbalance=imbalance, totals=totals)
    if faults := sealing.faults(members, slots, all_here=not absent):
        raise NoAgreement(f"by the members' seals, {faults[0]}")
    return sealing, dict(zip(members, hashes, strict=True))


def _find_cutoff(
    community: Community, lost_ticks: float, absent: Sequence[str], sizes: Mapping[str, Size]
) -> Dialogue[float]:
    """The place before which the queue holds just the missing ticks."""
    count = len(community.names)
    missing, stand_in = round(lost_ticks), Claim(0.0, 0.0, 0, count)
    if absent:
        # All payments sum to zero, so the absent lose what the others' losses lack to a whole tick.
        missing, rank = math.ceil(lost_ticks), sorted(community.names).index(absent[0])
        stand_in = Claim((missing - lost_ticks) / TICKS_PER_UNIT, SETTLING_ROOM, rank, count)
    if not missing:
        return _NOBODY
    # Nearly always the cutoff lies within the first tick, which the first round therefore covers alone.
    low, high = -STEPS_A_TICK * count, 0
    first = max(low * (count + 2), int(_NOBODY))
    last = -first
    for number in range(1, MAX_ROUNDING_ROUNDS + 1):
        places = np.linspace(low, high, CUTOFFS).round()
        served = (yield from ask(ROUNDING, number, {POOL: Cutoffs(places)}, sizes))[POOL].ticks
        served = served + stand_in.served(places)
        if (served == missing).any():
            return float(places[served == missing][0])
        low = first = int(places[served < missing].max(initial=first))
        high = last = int(places[served > missing].min(initial=last))
    raise NoAgreement("the payments cannot be rounded without a loss to someone")
