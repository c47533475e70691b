"""Finding all of a community's faults in one go."""

import datetime as dt
from pathlib import Path
from typing import Any

from agents.history.sites import is_recorded, with_stand_ins
from agents.site.file import SiteSource
from agents.site.prepare import PreparedSite, prepare_member, prepare_site
from common.errors import InputError, gather
from common.market.community import Community, cautions, name_clashes
from common.system.logs import log
from common.system.tomlfile import parse_toml, read_text, validate
from gridpact.local.sites import chosen_sites


def check_community(
    path: Path, date: dt.date, name: str | None = None, site: Path | None = None
) -> tuple[Community, dict[str, PreparedSite]]:
    tables = parse_toml(read_text(path), str(path))
    try:
        community = validate(Community, tables, str(path))
        sites = chosen_sites(community, path, name, site)
    except InputError as error:
        raise InputError(*dict.fromkeys([*error.problems, *_further_faults(tables, path, date)])) from None
    for caution in cautions(community):
        log.warning(caution)
    day = community.day(date)
    prepared = gather(
        sites,
        lambda member: prepare_member(_checkable(member, sites[member]), community, member, day, log.warning),
    )
    for member, own in prepared.items():
        if community.is_metered and own.site.meter is None and own.site.mqtt is None:
            log.warning(f"{member}: for a pilot, the site file needs a [meter] table to settle on")
    return community, prepared


def _checkable(member: str, site: Path) -> SiteSource:
    if is_recorded(source := SiteSource.of(member, site)):
        log.warning(
            f'{member}: only its agent has the "live" history, so it is checked with those powers at 0'
        )
    return with_stand_ins(source)


def _further_faults(tables: dict[str, Any], path: Path, date: dt.date) -> list[str]:
    """The names and the sites can still be checked under a faulty file, as long as it says what a day is."""
    basics = {key: tables[key] for key in ("timezone", "currency", "slot_minutes") if key in tables}
    try:
        stand_in = validate(
            Community, basics | {"name": "?", "members": [{"name": "?", "trade_limit_kw": 1}]}, ""
        )
    except InputError:
        return []
    listed = tables.get("members")
    members = [member for member in listed if isinstance(member, dict)] if isinstance(listed, list) else []
    names = [str(member.get("name", number)) for number, member in enumerate(members, 1)]
    problems = [f"{path}: {problem}" for problem in name_clashes(names)]
    for name, member in zip(names, members, strict=True):
        if isinstance(member.get("site"), str):
            try:
                source = with_stand_ins(SiteSource.read(path.parent / member["site"]))
                prepare_site(source, stand_in, "?", stand_in.day(date), lambda _: None)
            except InputError as error:
                problems += error.within(name).problems
    return problems
