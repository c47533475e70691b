from typing import Annotated

import typer

from gridpact.commands._options import CommunityFile, Date, Out, TranscriptFile

Processes = Annotated[
    int | None,
    typer.Option(
        min=1, help="Share this many processes among the agents. By default each has one, up to 128."
    ),
]


def run(
    community_file: CommunityFile,
    date: Date,
    out: Out,
    transcript: TranscriptFile = None,
    processes: Processes = None,
) -> None:
    """Clear a day on this machine, with one house and one process a member."""
    from common.market.community import cautions, load_community
    from common.market.slots import parse_date
    from common.system.files import make_folder
    from common.system.logs import log
    from gridpact.local.cluster import clear_locally
    from gridpact.local.publishing import publish
    from gridpact.local.sites import site_paths

    community = load_community(community_file)
    day = community.day(parse_date(date))
    sites = site_paths(community, community_file)
    make_folder(out)
    for caution in cautions(community):
        log.warning(caution)
    publish(clear_locally(community, day.date, sites, transcript, processes), out)
