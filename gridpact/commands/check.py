from pathlib import Path
from typing import Annotated

import typer

from gridpact.commands._options import CommunityFile, Date


def check(
    community_file: CommunityFile,
    date: Date,
    name: Annotated[
        str | None, typer.Option("--name", metavar="NAME", help="Check only this member.")
    ] = None,
    site: Annotated[
        Path | None, typer.Option("--site", metavar="FILE", help="That member's site file.")
    ] = None,
) -> None:
    """Validate a community's files for a day, and solve each site alone."""
    from common.errors import InputError
    from common.slots import parse_date
    from gridpact.checking import check_community
    from gridpact.terminal import money, money_decimals, print_table

    if site and not name:
        raise InputError("--site needs --name, to say whose site it is")
    community, sites = check_community(community_file, parse_date(date), name, site)
    decimals = money_decimals(each.alone.cost for each in sites.values())
    hours = community.slot_minutes / 60
    print(f"{community.name}, {date}: no faults found\n")
    print_table(
        ["member", f"cost alone ({community.currency})", "import (kWh)", "export (kWh)"],
        (
            [
                member,
                money(each.alone.cost, decimals),
                *(
                    f"{hours * each.alone.x[side].sum():,.1f}"
                    for side in (each.model.imports, each.model.exports)
                ),
            ]
            for member, each in sites.items()
        ),
    )
