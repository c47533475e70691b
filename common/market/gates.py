"""When each day is cleared: from its gate, on the day before, until it begins."""

import datetime as dt
from collections.abc import Callable
from typing import TypeAlias

from common.market.community import Community
from common.market.slots import zone

# Epoch seconds. It decides only which day is due; every timeout runs on the monotonic clock.
Clock: TypeAlias = Callable[[], float]
ONE_DAY = dt.timedelta(days=1)
TOO_LATE = "the day began before an agreement was reached"


def local_time(community: Community, seconds: float) -> dt.datetime:
    return dt.datetime.fromtimestamp(seconds, zone(community.timezone))


def begins(community: Community, date: dt.date) -> float:
    return dt.datetime.combine(date, dt.time(), zone(community.timezone)).timestamp()


def next_date(community: Community, now: float) -> dt.date:
    """The first day that has not begun."""
    date = local_time(community, now).date() + ONE_DAY
    return date if now < begins(community, date) else date + ONE_DAY


def gate(community: Community, date: dt.date) -> float:
    """A time that occurs twice counts the first time. One that is skipped comes as much later as the
    clocks jump, or as much earlier where that would be past midnight."""
    wall = dt.datetime.combine(date - ONE_DAY, community.market.gate_time, zone(community.timezone))
    return (
        wall.timestamp() if wall.timestamp() < begins(community, date) else wall.replace(fold=1).timestamp()
    )
