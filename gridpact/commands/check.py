import time
from pathlib import Path
from typing import Annotated

import typer

from common.errors import GridpactError, InputError
from gridpact.commands._options import CommunityFile, OnlyMember, OwnSite
from gridpact.commands._roster import OwnState

_MARKS = {True: "ok", False: "FAULT", None: "-"}


def check(
    community_file: CommunityFile,
    date: Annotated[
        str | None,
        typer.Option("--date", metavar="YYYY-MM-DD", help="The day. With --key, that of the next gate."),
    ] = None,
    name: OnlyMember = None,
    site: OwnSite = None,
    key: Annotated[
        Path | None,
        typer.Option("--key", metavar="FILE", help="Check this key's party end to end, with the house."),
    ] = None,
    state: OwnState = None,
) -> None:
    """Validate a community's files for a day. With --key, see whether a party is ready for the gate."""
    if key:
        _check_party(community_file, date, name, site, key, state)
    elif date is None or state:
        raise InputError("give --date to check the files for a day, or --key to check a party end to end")
    else:
        _check_files(community_file, date, name, site)


def _check_party(
    community_file: Path, date: str | None, name: str | None, site: Path | None, key: Path, state: Path | None
) -> None:
    from common.market.slots import parse_date
    from gridpact.membership.calls import Party
    from gridpact.membership.checkup import check_party, next_gate_date

    party = Party.read(community_file, key, state, time.time())
    community = party.timeline.head.community
    if name and name != party.name and community.member(name).name != party.name:
        raise InputError(f"wrong key: {key} is that of {party.name or 'the house'}, not of {name}")
    member = community.by_name.get(party.name or "")
    site = site or (community_file.parent / member.site if member and member.site else None)
    day = parse_date(date) if date else next_gate_date(community, time.time())
    faults = []
    for finding in check_party(party, site, state, day):
        print(f"{_MARKS[finding.is_fine]:6}{finding.subject:8}{finding.words}", flush=True)
        faults += [finding.subject] * (finding.is_fine is False)
    if faults:
        raise GridpactError(f"not ready for {day}: see {', '.join(dict.fromkeys(faults))}")
    print(f"\n{party.name or 'The house'} is ready for {day}.")


def _check_files(community_file: Path, date: str, name: str | None, site: Path | None) -> None:
    from common.market.slots import parse_date
    from gridpact.local.checking import check_community
    from gridpact.report.terminal import money, money_decimals, print_table

    community, sites = check_community(community_file, parse_date(date), name, site)
    decimals = money_decimals(each.alone.cost for each in sites.values())
    hours = community.slot_minutes / 60
    print(f"{community.name}, {date}: no faults found\n")
    if community.house.address:
        print("Only the files were checked. To try the house, the feeds and the broker too, give --key.\n")
    rows = []
    for member, each in sites.items():
        kwh = (hours * each.alone.x[side].sum() for side in (each.model.imports, each.model.exports))
        rows.append([member, money(each.cost_alone, decimals), *(money(total, 1) for total in kwh)])
    print_table(["member", f"cost alone ({community.currency})", "import (kWh)", "export (kWh)"], rows)
