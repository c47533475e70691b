"""Finding all of a community's faults in one go."""

import datetime as dt
from pathlib import Path
from typing import Any

from agents.prepare import PreparedSite
from common.community import Community, cautions
from common.errors import InputError
from common.logs import log
from common.tomlfile import parse_toml, read_text, validate
from gridpact.sites import prepare_member, prepare_sites, site_paths


def check_community(
    path: Path, date: dt.date, name: str | None = None, site: Path | None = None
) -> tuple[Community, dict[str, PreparedSite]]:
    tables = parse_toml(read_text(path), str(path))
    try:
        community = validate(Community, tables, str(path))
        sites = {community.member(name).name: site} if name and site else site_paths(community, path)
    except InputError as error:
        raise InputError(*error.problems, *_faults_of_sites(tables, path, date)) from None
    for caution in cautions(community):
        log.warning(caution)
    if name:
        name = community.member(name).name
        sites = {name: sites[name]}
    return community, prepare_sites(sites, community, community.day(date), log.warning)


def _faults_of_sites(tables: dict[str, Any], path: Path, date: dt.date) -> list[str]:
    """The sites can still be checked under a faulty community file, as long as it says what a day is."""
    basics = {key: tables[key] for key in ("timezone", "currency", "slot_minutes") if key in tables}
    try:
        stand_in = validate(
            Community, basics | {"name": "?", "members": [{"name": "?", "trade_limit_kw": 1}]}, ""
        )
    except InputError:
        return []
    problems: list[str] = []
    members = tables.get("members")
    for member in members if isinstance(members, list) else ():
        if isinstance(member, dict) and isinstance(member.get("site"), str):
            try:
                prepare_member(path.parent / member["site"], stand_in, "?", stand_in.day(date), log.warning)
            except InputError as error:
                problems += [
                    problem.replace("?", str(member.get("name", "?")), 1) for problem in error.problems
                ]
    return problems
