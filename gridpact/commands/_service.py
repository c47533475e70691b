"""What makes `house` and `agent` services."""

import contextlib
from collections.abc import Iterator
from typing import Annotated

import typer

from common.errors import Interrupted
from common.logs import log

OneDate = Annotated[
    str | None,
    typer.Option(
        "--date",
        metavar="YYYY-MM-DD",
        help="Only this day, now. Without it, run as a service: tomorrow, each day at market.gate_time.",
    ),
]


@contextlib.contextmanager
def until_stopped() -> Iterator[None]:
    """A signal is how a service is meant to end, so it is no failure."""
    try:
        yield
    except Interrupted as signal:
        log.info(f"stopped: {signal}")
