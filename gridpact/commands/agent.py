from pathlib import Path
from typing import Annotated

import typer

from gridpact.commands._options import CommunityFile, Date, Key, State

Wait = Annotated[
    float | None,
    typer.Option(
        min=1, help="Give up on a silent house after this long. By default join_seconds, and at least 125."
    ),
]


def agent(
    community_file: CommunityFile,
    name: Annotated[str, typer.Option("--name", metavar="NAME", help="This member's name on the roster.")],
    site: Annotated[Path, typer.Option("--site", metavar="FILE", help="This member's private site file.")],
    key: Key,
    state: State,
    date: Date,
    wait_seconds: Wait = None,
) -> None:
    """Take part in the clearing for one member."""
    from common.slots import parse_date
    from gridpact.remote.agent import join_one_day

    join_one_day(community_file, name, site, key, state, parse_date(date), wait_seconds)
