"""When the live market's ticks fall, in epoch seconds, and how often its group may grow."""

import math

from common.market.community import Community
from common.market.gates import local_time

# Each change of the group shows a member's effect on the sums. Leaving cannot be put off, so joining is.
ADMISSION_SECONDS = 300
SMALLEST_GROUP = 2  # whatever its members would allow: a sum of one has no mask


def tick_at(community: Community, now: float) -> int:
    """The last one that has begun. They count from local midnight, so that each slot starts with one."""
    seconds, offset = community.market.live_seconds, local_time(community, now).utcoffset()
    ahead = int(offset.total_seconds()) if offset else 0
    return (math.floor(now) + ahead) // seconds * seconds - ahead


def slot_start(community: Community, tick: int) -> int:
    local = local_time(community, tick)
    return tick - 60 * (local.minute % community.slot_minutes) - local.second


class Admissions:
    """A token bucket, from which each tick with a newcomer takes one."""

    def __init__(self, burst: int) -> None:
        self._burst, self._empty_at = burst, -math.inf

    @property
    def next_at(self) -> float:
        return self._empty_at + ADMISSION_SECONDS

    def take(self, tick: int) -> bool:
        if tick < self.next_at:
            return False
        self._empty_at = max(self.next_at, tick - (self._burst - 1) * ADMISSION_SECONDS)
        return True
