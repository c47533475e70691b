"""Every site's values for a day, read where the files are."""

import datetime as dt
from collections.abc import Callable, Mapping

from agents.site.days import SiteDays, read_days
from agents.site.file import SiteSource
from common.errors import gather, problems_in
from common.market.community import Community
from gridpact.batch.jobs import for_travel


def read_site(
    community: Community,
    name: str,
    source: SiteSource,
    date: dt.date,
    warn: Callable[[str], None],
    *,
    first: bool,
    may_read_ahead: bool = True,
) -> SiteDays:
    """Only the first day needs a guess at the one before it."""
    with problems_in(name):
        days = read_days(
            source, community, community.day(date), warn, may_read_ahead=may_read_ahead, guess_start=first
        )
    return days.with_sites(for_travel)


def read_sites(
    community: Community,
    sources: Mapping[str, SiteSource],
    date: dt.date,
    warn: Callable[[str], None],
    *,
    first: bool,
) -> dict[str, SiteDays]:
    """An InputError lists the faults of all sites."""
    return gather(sources, lambda name: read_site(community, name, sources[name], date, warn, first=first))
