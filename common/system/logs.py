"""Logs go to standard error: sentences on a terminal, JSON lines otherwise."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any

import structlog
from structlog.typing import EventDict

log = structlog.get_logger()

_WIPE_LINE = "\r\x1b[K"
_LABELS = {"warning": "\x1b[33mwarning:\x1b[0m ", "error": "\x1b[31merror:\x1b[0m "}
_listeners: list[Callable[[str], None]] = []


def _sift(_logger: Any, level: str, event: EventDict) -> EventDict:
    if level == "debug" and not os.environ.get("GRIDPACT_DEBUG"):
        raise structlog.DropEvent
    if level in _LABELS:
        for listener in _listeners:
            listener(str(event["event"]))
    return event


def _sentence(_logger: Any, level: str, event: EventDict) -> str:
    return _WIPE_LINE + _LABELS.get(level, "") + str(event["event"])


def configure_logs() -> None:
    processors: list[Any] = [_sentence]
    if not sys.stderr.isatty():
        processors = [
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            structlog.processors.JSONRenderer(ensure_ascii=False),
        ]
    structlog.configure([_sift, *processors], logger_factory=lambda: structlog.WriteLogger(sys.stderr))


@contextlib.contextmanager
def hearing_warnings(listener: Callable[[str], None]) -> Iterator[None]:
    """It gets each warning and error of a command, in the thread that logs it, and so must not wait."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


def show_progress(text: str, *, worth_keeping: bool, **fields: object) -> None:
    """One line that is rewritten in place on a terminal. A log gets only the steps worth keeping."""
    if sys.stderr.isatty():
        sys.stderr.write(_WIPE_LINE + text[:79])
        sys.stderr.flush()
    elif worth_keeping:
        log.info(text, **fields)
