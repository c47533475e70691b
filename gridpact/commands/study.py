from typing import Annotated

import typer

from gridpact.commands._options import CommunityFile, Out

First = Annotated[str, typer.Option("--from", metavar="YYYY-MM-DD", help="The first day.")]
Last = Annotated[str, typer.Option("--to", metavar="YYYY-MM-DD", help="The last day, which is included.")]
Central = Annotated[bool, typer.Option("--central", help="Use the reference solve instead of the protocol.")]
Contributions = Annotated[
    bool,
    typer.Option(
        "--contributions",
        help="Also find what the community would lose without each member: one more clearing a member a day.",
    ),
]
WorkerCount = Annotated[
    int | None, typer.Option(min=1, help="Processes to use on this machine. By default one a core.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Use the Dask cluster at this address instead.")
]


def study(
    community_file: CommunityFile,
    first: First,
    last: Last,
    out: Out,
    central: Central = False,
    contributions: Contributions = False,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
) -> None:
    """Clear every day in a range, to see what trading is worth. Run it again to resume."""
    from common.community import cautions, load_community
    from common.errors import Interrupted
    from common.logs import log
    from common.slots import parse_date
    from gridpact.sites import site_paths
    from gridpact.studies.running import Study, conduct, read_sources
    from gridpact.studies.terminal import ProgressLine, print_summary, quieten_dask

    community = load_community(community_file)
    sources = read_sources(site_paths(community, community_file))
    plan = Study(
        community,
        sources,
        parse_date(first),
        parse_date(last),
        "central" if central else "protocol",
        contributions,
    )
    for caution in cautions(community):
        log.warning(caution)
    if scheduler:
        quieten_dask()
    try:
        summary = conduct(plan, out, ProgressLine(), workers, scheduler)
    except Interrupted as signal:
        raise Interrupted(f"{signal}; the same command goes on from the days that are done") from None
    log.info(f"wrote days.csv, bad_days.csv, summary.json and report.html to {out}")
    print_summary(summary)
