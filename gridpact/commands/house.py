from typing import Annotated

import typer

from gridpact.commands._options import CommunityFile, Key, State, TranscriptFile
from gridpact.commands._service import OneDate, until_stopped

Bind = Annotated[
    str | None,
    typer.Option(metavar="tcp://HOST:PORT", help="Listen here. By default, on the port of house.address."),
]
StatusAddress = Annotated[
    str | None,
    typer.Option(
        metavar="HOST:PORT",
        help="Serve the status page, /healthz and /metrics here. A service's default is 127.0.0.1:8321.",
    ),
]


def house(
    community_file: CommunityFile,
    key: Key,
    state: State,
    date: OneDate = None,
    bind: Bind = None,
    transcript: TranscriptFile = None,
    status: StatusAddress = None,
) -> None:
    """Run the clearing house, for agents on other machines."""
    if date is None:
        with until_stopped():
            from gridpact.remote.house_service import serve

            serve(community_file, key, state, bind, transcript, status)
        return
    from common.slots import parse_date
    from gridpact.remote.house import clear_one_day

    clear_one_day(community_file, key, state, parse_date(date), bind, transcript, status)
