"""Arguments that several commands share, and how one that runs as a service ends."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from common.errors import InputError, Interrupted
from common.system.logs import log

CommunityFile = Annotated[Path, typer.Argument(metavar="COMMUNITY", help="The community.toml file.")]
Date = Annotated[
    str, typer.Option("--date", metavar="YYYY-MM-DD", help="The day, in the community's time zone.")
]
Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="Where to write the results.")]
Key = Annotated[Path, typer.Option("--key", metavar="FILE", help="The secret key that keygen wrote.")]
State = Annotated[Path, typer.Option("--state", metavar="DIR", help="Where to keep each day's records.")]
OnlyMember = Annotated[str | None, typer.Option("--name", metavar="NAME", help="Only this member.")]
OwnSite = Annotated[Path | None, typer.Option("--site", metavar="FILE", help="That member's site file.")]
TranscriptFile = Annotated[
    Path | None, typer.Option("--transcript", metavar="FILE", help="Record all that the house receives.")
]
OneDate = Annotated[
    str | None,
    typer.Option(
        "--date",
        metavar="YYYY-MM-DD",
        help="Only this day, now. Without it, run as a service: tomorrow, each day at market.gate_time.",
    ),
]
Settle = Annotated[
    bool, typer.Option("--settle", help="With --date: settle that day on its meters, instead of clearing it.")
]


def is_service(date: str | None, settle: bool) -> bool:
    if settle and date is None:
        raise InputError("--settle needs --date; a service settles each day by itself")
    return date is None


@contextlib.contextmanager
def until_stopped(service: bool) -> Iterator[None]:
    """A signal is how a service is meant to end, so it is no failure."""
    try:
        yield
    except Interrupted as signal:
        if not service:
            raise
        log.info(f"stopped: {signal}")
