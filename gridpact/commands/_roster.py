"""What the commands about the roster share."""

import contextlib
import datetime as dt
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from gridpact.membership.changing import Session

FirstDay = Annotated[
    str | None,
    typer.Option("--from", metavar="YYYY-MM-DD", help="Its first day. By default, the day after tomorrow."),
]
OwnState = Annotated[
    Path | None,
    typer.Option("--state", metavar="DIR", help="This party's state folder. It is only read."),
]


def first_day_of(text: str | None) -> dt.date | None:
    from common.market.slots import parse_date

    return None if text is None else parse_date(text)


@contextlib.contextmanager
def session(community_file: Path, key: Path, state: Path | None) -> Iterator["Session"]:
    from gridpact.membership.calls import Party
    from gridpact.membership.changing import Session

    party = Party.read(community_file, key, state, time.time())
    with party.line() as line:
        yield Session.begin(party, line)
