"""What every call of the API does at its edge: check its arguments, and keep off standard output."""

import contextlib
import datetime as dt
import logging
import os
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeAlias

import structlog
from structlog.typing import EventDict

from common.errors import InputError, problems_in
from common.market.slots import parse_date

FilePath: TypeAlias = str | os.PathLike[str]

_logger = logging.getLogger("gridpact")
_in_call = ContextVar("in_call", default=False)


def _divert(_logger_of_structlog: Any, level: str, event: EventDict) -> EventDict:
    if not _in_call.get():
        return event
    _logger.log(logging.getLevelNamesMapping().get(level.upper(), logging.ERROR), "%s", event.get("event"))
    raise structlog.DropEvent


@contextlib.contextmanager
def logging_to_host() -> Iterator[None]:
    """Send our messages to the `gridpact` logger. The host's own use of structlog goes on as it was."""
    processors = structlog.get_config()["processors"]
    if _divert not in processors:
        if isinstance(processors, list):
            processors.insert(0, _divert)  # in place, which reaches loggers that are already cached
        else:
            structlog.configure(processors=[_divert, *processors])
    token = _in_call.set(True)
    try:
        yield
    finally:
        _in_call.reset(token)


def as_date(value: object, argument: str) -> dt.date:
    if not isinstance(value, str | dt.date):
        raise InputError(f'{argument} is {value!r:.60}; give a datetime.date or text such as "2026-06-01"')
    with problems_in(argument):
        return parse_date(value)


def as_path(value: object, argument: str) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{argument} is a {type(value).__name__}; give a path")
    return Path(value)
