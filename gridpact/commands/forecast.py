import time
from pathlib import Path
from typing import Annotated

import typer

from gridpact.commands._options import CommunityFile, OnlyMember, OwnSite


def forecast(
    community_file: CommunityFile,
    date: Annotated[
        str | None, typer.Option(metavar="YYYY-MM-DD", help="The day. By default, tomorrow.")
    ] = None,
    name: OnlyMember = None,
    site: OwnSite = None,
    out: Annotated[
        Path, typer.Option("--out", metavar="DIR", help="Where to write the page and the CSV file.")
    ] = Path("gridpact-forecast"),
    past_days: Annotated[
        int, typer.Option(min=0, max=366, metavar="N", help="Score the forecasts of so many days before.")
    ] = 28,
    state: Annotated[
        Path | None,
        typer.Option("--state", metavar="DIR", help="With --name: its agent's folder, for a live history."),
    ] = None,
) -> None:
    """Show and draw tomorrow's forecasts of loads, plants and temperatures, and their past errors."""
    from agents.history.sites import with_history, with_usual_levels
    from agents.history.store import History
    from common.errors import InputError, gather
    from common.market.community import load_community
    from common.market.gates import next_date
    from common.market.slots import parse_date
    from common.system.logs import log
    from gridpact.local.sites import chosen_sites, read_sources
    from gridpact.report.forecast import outlooks, print_outlooks, write_outlooks

    community = load_community(community_file)
    day = community.day(next_date(community, time.time()) if date is None else parse_date(date))
    sources = read_sources(chosen_sites(community, community_file, name, site))
    if state and not name:
        raise InputError("--state needs --name, to say whose folder it is")
    if state:
        history = History(state)
        sources = {who: with_history(with_usual_levels(own), history, day) for who, own in sources.items()}
    by_member = gather(sources, lambda member: outlooks(community, member, sources[member], day, past_days))
    if not (found := [each for own in by_member.values() for each in own]):
        raise InputError(
            "there is nothing to forecast: no load, plant or temperature comes from a file; "
            'give one its past, as in power_kw = { history = { file = "meter.csv" } }'
        )
    write_outlooks(found, community, day, out)
    log.info(f"wrote forecast.html and forecast.csv to {out}")
    print_outlooks(found, community, day)
