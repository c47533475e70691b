from typing import Annotated

import typer

from gridpact.commands._options import (
    CommunityFile,
    Key,
    OneDate,
    Settle,
    State,
    TranscriptFile,
    is_service,
    until_stopped,
)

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
    settle: Settle = False,
) -> None:
    """Run the clearing house, for agents on other machines."""
    with until_stopped(service=is_service(date, settle)):
        from clearinghouse.service.daily import serve
        from clearinghouse.service.one_day import HouseOptions, clear_one_day, settle_one_day
        from common.market.slots import parse_date

        options = HouseOptions(community_file, key, state, bind, transcript, status)
        if date is None:
            serve(options)
        else:
            (settle_one_day if settle else clear_one_day)(options, parse_date(date))
