"""Everything that a party needs at the next gate, tried now. Nothing is sent but a question to the house."""

import datetime as dt
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from agents.feeds.days import Effort
from agents.feeds.series import feed_of, feed_tables
from agents.series import SeriesContext
from agents.series.spec import quantity_of
from agents.service.follower import asks_own_consent, lacks_consent_of
from agents.service.mqtt.settings import read_settings
from agents.service.rehearsal import rehearse
from agents.site.file import SiteSource
from common.errors import GridpactError
from common.market.community import Community
from common.market.gates import ONE_DAY, Clock, gate, next_date
from common.protocol.membership import MAX_CLOCK_ERROR_SECONDS, READY, RUNNING, News
from common.system.logs import log
from common.system.service import gate_text
from gridpact.membership.calls import EarlierHouse, Party, counted, line_to, printable


@dataclass(frozen=True)
class Finding:
    subject: str
    is_fine: bool | None  # None where it could not be tried, or is for information
    words: str


def next_gate_date(community: Community, now: float) -> dt.date:
    date = next_date(community, now)
    return date + ONE_DAY * (now > gate(community, date) + community.market.join_seconds)


def check_party(
    party: Party, site: Path | None, state: Path | None, date: dt.date, clock: Clock = time.time
) -> Iterator[Finding]:
    is_private = os.name != "posix" or not party.key_file.stat().st_mode & 0o007
    yield Finding("key", is_private or None, f"{party.key_file} is that of {party.name or 'the house'}")
    yield from _house(party, site, date, clock)
    community = party.timeline.on(date).community
    if party.name is None:
        return
    if site is None:
        yield Finding("data", False, "the community file names no site for this member; give --site")
        return
    if party.name not in community.by_name:  # a newcomer's data can be tried before its first day
        stand_in = community.members[0].model_copy(update={"name": party.name})
        community = Community.model_validate(
            community.model_dump() | {"members": [stand_in.model_dump()], "links": []}
        )
    try:
        source = SiteSource.read(site)
    except GridpactError as error:
        yield Finding("data", False, str(error))
        return
    yield from _feeds(source, community, date)
    yield _broker(source)
    yield from _data(source, state or site.parent / "state", community, party.name, date)


def _house(party: Party, site: Path | None, date: dt.date, clock: Clock) -> Iterator[Finding]:
    timeline = party.timeline
    address, before = timeline.head.address, timeline.head.community
    try:
        with line_to(address, party.key, before.key_of(None)) as line:
            news, fresh, objection = party.catch_up(line)
    except EarlierHouse as error:
        yield Finding("house", True, f"lets this key in at {address}")
        yield Finding("roster", None, f"not compared, nor the clock: {error}")
        return
    except GridpactError as error:
        yield Finding("house", False, str(error))
        yield Finding("roster", None, "not compared, nor the clock, without the house")
        return
    ahead = clock() - news.clock
    community = timeline.on(date).community
    yield Finding("house", True, f"answers at {address}; the gate for {date} is {gate_text(community, date)}")
    member = community.by_name.get(party.name or "")
    unapproved = [
        each.change.code
        for each in fresh
        if party.name and site and asks_own_consent(site) and party.name not in each.proposal.consents
        if lacks_consent_of(party.name, each.proposal, timeline)
    ]
    if news.head != timeline.head.community.digest:
        yield Finding("roster", False, objection or "the house has a different community file; get its copy")
    elif unapproved:
        yield Finding("roster", False, f"the change {unapproved[0]} lacks this member's own consent")
    elif party.name and not member:
        yield Finding("roster", False, f"{party.name} is not on it for {date}{_prospect(party, news)}")
    elif member and member.public_key not in party.public_keys:
        yield Finding("roster", False, f"for {date} it has another key for {party.name} than this one")
    else:
        yield Finding("roster", True, f"the same as the house's: {counted(community.names)}")
    way = "ahead of" if ahead > 0 else "behind"
    is_close = abs(ahead) <= MAX_CLOCK_ERROR_SECONDS
    yield Finding(
        "clock", is_close, f"{abs(ahead):.1f} s {way} the house's" + "; set it by NTP" * (not is_close)
    )
    yield from _agents(party, news)


def _prospect(party: Party, news: News) -> str:
    made = (each for each in party.timeline.changes if each.change.name == party.name)
    words = [f"from {each.act.first_day}, {each.proposal}" for each in made][-1:]
    words += [f"proposed: {each}" for each in news.open if each.proposal.change.name == party.name]
    return printable("".join(f"; {each}" for each in words))


def _agents(party: Party, news: News) -> Iterator[Finding]:
    """A member may well check before it starts its agent."""
    waiting = {name: words for name, words in news.readiness.items() if words not in (READY, RUNNING)}
    if party.name is None:
        yield from (Finding("agents", False, printable(f"{name}: {why}")) for name, why in waiting.items())
        if not waiting:
            yield Finding("agents", True, f"all {len(news.readiness)} are running")
    elif party.name in news.readiness:
        words = printable(news.readiness[party.name])
        yield Finding("agent", None if waiting else True, f"as the house sees it: {words}")


def _feeds(source: SiteSource, community: Community, date: dt.date) -> Iterator[Finding]:
    """Prices that are not out yet are no fault. A feed with only a history is asked about today."""
    for key, table in feed_tables(source.tables):
        quantity = quantity_of(key)
        day = community.day(date if quantity else date - ONE_DAY)
        try:
            feed = feed_of(table)
            context = SeriesContext(day, source.folder, community.currency, lambda _: None)
            values, days = feed.own(quantity or feed.source.measures, context, Effort())
        except (GridpactError, ValueError) as error:
            yield Finding("feed", False, f"{key}: {error}")
            continue
        has_day = bool(np.isfinite(values).all())
        words = days.failure or (f"has {day.date}" if has_day else f"answers, but lacks some of {day.date}")
        yield Finding("feed", False if days.failure else has_day or None, f"{feed.source.label}: {words}")


def _broker(source: SiteSource) -> Finding:
    try:
        if (settings := read_settings(source)) is None:
            return Finding("broker", None, "the site file has no [mqtt]")
        from agents.service.mqtt.probe import probe

        return Finding("broker", True, probe(settings))
    except GridpactError as error:
        return Finding("broker", False, str(error))


def _data(
    source: SiteSource, state: Path, community: Community, name: str, date: dt.date
) -> Iterator[Finding]:
    try:
        prepared = rehearse(source, state, community, name, date, log.warning)
    except GridpactError as error:
        yield from (Finding("data", False, line) for line in str(error).splitlines())
        return
    yield Finding(
        "data", True, f"{date} can be planned, at {prepared.cost_alone:z,.2f} {community.currency} alone"
    )
    if community.is_metered and prepared.site.meter is None and prepared.site.mqtt is None:
        yield Finding("meter", False, "this community settles on meters; give the site file a [meter] table")
