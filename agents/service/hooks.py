"""Telling a site's controller how a day ended: the [notify] table of the site file."""

import contextlib
import os
import re
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from tempfile import TemporaryFile
from typing import Annotated, Any, Literal, TypeAlias
from urllib.parse import urlsplit, urlunsplit

from pydantic import Field, field_validator

from common.errors import GridpactError, trying_to
from common.system.tomlfile import Table

Channel: TypeAlias = Literal["command", "url"]
_LOOK_SECONDS = 0.05
_OUTPUT_KEPT_BYTES = 300


class Notify(Table):
    """No message repeats a URL's path or a header, which often hold a secret."""

    command: tuple[str, ...] | None = None
    url: str | None = None
    headers: dict[str, str] = Field(default_factory=dict)
    timeout_seconds: Annotated[float, Field(strict=True, gt=0, le=300)] = 30.0

    @field_validator("command", mode="before")
    @classmethod
    def _words(cls, command: Any) -> Any:
        if command is not None and not (
            isinstance(command, list | tuple)
            and all(isinstance(word, str) and "\0" not in word for word in command)
            and command
            and command[0]
        ):
            raise ValueError('no shell runs it, so give the program and each argument: ["./load", "--now"]')
        return command

    @field_validator("url")
    @classmethod
    def _web_address(cls, url: str | None) -> str | None:
        if url is None:
            return None
        with contextlib.suppress(ValueError):
            parts = urlsplit(url)
            plain = re.fullmatch(r"[!-~]+", url) and "@" not in parts.netloc
            if plain and parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
                return url
        raise ValueError(
            'give "http://host:port/path" or the same with https, in ASCII without spaces; '
            "a password or a token goes in notify.headers"
        )

    @field_validator("headers", mode="before")
    @classmethod
    def _header_lines(cls, headers: Any) -> Any:
        if not isinstance(headers, Mapping):
            raise ValueError('give a table, such as { Authorization = "Bearer ..." }')
        for name, value in headers.items():
            plain = isinstance(value, str) and re.fullmatch(r"[ -~]*", value)
            if not plain or not re.fullmatch(r"[A-Za-z0-9_-]+", str(name)):
                raise ValueError(f"{name!r} needs a plain name, and a value of ASCII on one line")
        return headers

    @property
    def channels(self) -> list[Channel]:
        given: dict[Channel, object] = {"command": self.command, "url": self.url}
        return [channel for channel, value in given.items() if value]


def run_command(
    notify: Notify, folder: Path, body: bytes, variables: Mapping[str, str], pulse: Callable[[], None]
) -> None:
    """In `folder`, with `body` on standard input. Files stand in for pipes, which can block."""
    assert notify.command
    program = notify.command[0]
    with trying_to(f"run {program!r}"), TemporaryFile() as given, TemporaryFile() as said:
        given.write(body)
        given.seek(0)
        process = subprocess.Popen(
            notify.command,
            cwd=folder,
            env={**os.environ, **variables},
            stdin=given,
            stdout=said,
            stderr=said,
            start_new_session=True,
        )
        try:
            ended = _wait(lambda: process.poll() is not None, notify.timeout_seconds, pulse)
        finally:
            _end(process)
        said.seek(max(0, said.seek(0, os.SEEK_END) - _OUTPUT_KEPT_BYTES))
        output = " ".join(said.read(_OUTPUT_KEPT_BYTES).decode(errors="replace").split())
    if not ended:
        raise GridpactError(f"{program!r} was stopped after {notify.timeout_seconds:g} s (timeout_seconds)")
    if process.returncode:
        raise GridpactError(f"{program!r} ended with status {process.returncode}: {output!r}")


def _end(process: subprocess.Popen[bytes]) -> None:
    if process.poll() is None:
        with contextlib.suppress(OSError):
            if os.name == "posix":
                os.killpg(process.pid, signal.SIGKILL)  # with whatever it started
            else:
                process.kill()
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(1)


def post(notify: Notify, body: bytes, pulse: Callable[[], None]) -> None:
    """Straight to the host that the site file names: through no proxy, and after no redirect."""
    import http.client
    import socket

    assert notify.url
    parts = urlsplit(notify.url)
    kind = http.client.HTTPSConnection if parts.scheme == "https" else http.client.HTTPConnection
    connection = kind(parts.netloc, timeout=notify.timeout_seconds)
    answers: list[int | Exception] = []

    def exchange() -> None:
        try:
            target = urlunsplit(("", "", parts.path or "/", parts.query, ""))
            connection.request("POST", target, body, {"Content-Type": "application/json"} | notify.headers)
            with connection.getresponse() as response:
                answers.append(response.status)
        except (OSError, ValueError, http.client.HTTPException) as error:
            answers.append(error)
        finally:
            connection.close()

    # A socket's timeout covers one read, and not the name lookup. A thread can be timed as a whole.
    threading.Thread(target=exchange, daemon=True).start()
    if not _wait(lambda: bool(answers), notify.timeout_seconds, pulse):
        with contextlib.suppress(OSError, AttributeError):
            connection.sock.shutdown(socket.SHUT_RDWR)
        raise GridpactError(
            f"{parts.netloc} did not answer in {notify.timeout_seconds:g} s (timeout_seconds)"
        )
    answer = answers[0]
    if isinstance(answer, Exception):
        cause = getattr(answer, "strerror", None) or repr(answer)
        raise GridpactError(f"cannot post to {parts.netloc}: {cause}")
    if not 200 <= answer < 300:
        hint = "; redirects are not followed, so give the final address" if 300 <= answer < 400 else ""
        raise GridpactError(f"{parts.netloc} answered with HTTP status {answer}{hint}")


def _wait(done: Callable[[], bool], seconds: float, pulse: Callable[[], None]) -> bool:
    deadline = time.monotonic() + seconds
    while not done():
        if time.monotonic() >= deadline:
            return False
        pulse()
        time.sleep(_LOOK_SECONDS)
    return True
