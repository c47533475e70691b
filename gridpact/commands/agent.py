from pathlib import Path
from typing import Annotated

import typer

from gridpact.commands._options import CommunityFile, Key, State
from gridpact.commands._service import OneDate, until_stopped

Wait = Annotated[
    float | None,
    typer.Option(
        min=1,
        help="Give up on a silent house after this long: by default join_seconds, and at least 125. "
        "A service writes the stand-alone schedule then, by default after 125, and goes on trying.",
    ),
]


def agent(
    community_file: CommunityFile,
    name: Annotated[str, typer.Option("--name", metavar="NAME", help="This member's name on the roster.")],
    site: Annotated[Path, typer.Option("--site", metavar="FILE", help="This member's private site file.")],
    key: Key,
    state: State,
    date: OneDate = None,
    wait_seconds: Wait = None,
) -> None:
    """Take part in the clearing for one member."""
    if date is None:
        with until_stopped():
            from gridpact.remote.agent_service import serve

            serve(community_file, name, site, key, state, wait_seconds)
        return
    from common.slots import parse_date
    from gridpact.remote.agent import join_one_day

    join_one_day(community_file, name, site, key, state, parse_date(date), wait_seconds)
