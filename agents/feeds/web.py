"""One HTTP request, bounded in time and size. No message or log holds more of a URL than its host."""

import contextlib
import logging
import re
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass
from urllib.parse import urljoin, urlsplit

from common.errors import InputError

TIMEOUT_SECONDS = 20.0  # for the whole exchange; several must fit into the time that members have to join
MAX_REPLY_BYTES = 30_000_000  # unpacked; a month of a sensor that reports every five seconds
_MOST_REDIRECTS = 3
_CHUNK_BYTES = 1 << 16
_THREAD = "gridpact feed"


class FeedFailure(InputError):
    """The provider gave no usable answer, as opposed to one that says that it has nothing yet."""


@dataclass(frozen=True)
class Reply:
    status: int
    body: bytes
    retry_after: str = ""


def host_of(url: str) -> str:
    return urlsplit(url).netloc


def web_address(url: str) -> str:
    """The ValueError does not repeat the URL, which may hold a secret."""
    with contextlib.suppress(ValueError):
        parts = urlsplit(url)
        plain = re.fullmatch(r"[!-~]+", url) and re.fullmatch(r"[\w.:\[\]-]+", parts.netloc)
        if plain and parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return url
    raise ValueError('give "https://host/path" or the same with http, in ASCII, without spaces or a password')


def _is_not_ours(record: logging.LogRecord) -> bool:
    return record.threadName != _THREAD


# urllib3 logs whole URLs, and a program that embeds gridpact may be listening.
for _module in ("connection", "connectionpool", "poolmanager", "response", "util.retry"):
    logging.getLogger(f"urllib3.{_module}").addFilter(_is_not_ours)


def get(url: str, headers: Mapping[str, str]) -> Reply:
    deadline = time.monotonic() + TIMEOUT_SECONDS
    outcome: list[Reply | FeedFailure] = []

    def attempt() -> None:
        try:
            outcome.append(_exchange(url, headers, deadline))
        except FeedFailure as failure:
            outcome.append(failure)
        except Exception as error:  # a traceback would show the URL
            outcome.append(FeedFailure(f"cannot read from {host_of(url)}: {_cause(error)}"))

    # A socket's timeout covers one read, and not the name lookup. A thread can be timed as a whole.
    thread = threading.Thread(target=attempt, name=_THREAD, daemon=True)
    thread.start()
    thread.join(TIMEOUT_SECONDS)
    answer = outcome[0] if outcome else _too_slow(url)
    if isinstance(answer, FeedFailure):
        raise answer
    return answer


def _too_slow(url: str) -> FeedFailure:
    return FeedFailure(f"{host_of(url)} did not answer in {TIMEOUT_SECONDS:g} s")


def _cause(error: BaseException | None) -> str:
    """The system's own words, since the library's quote the URL."""
    kind = type(error).__name__
    while error is not None:
        if isinstance(error, OSError) and error.strerror:
            return error.strerror
        error = error.__cause__ or error.__context__
    return f"the connection broke off or the reply was garbled ({kind})"


def _exchange(url: str, headers: Mapping[str, str], deadline: float) -> Reply:
    import urllib3

    sent = {"User-Agent": "gridpact", "Accept-Encoding": "gzip", **headers}
    with urllib3.PoolManager(retries=False, timeout=TIMEOUT_SECONDS + 1) as pool:
        for _ in range(_MOST_REDIRECTS + 1):
            response = pool.request("GET", url, headers=sent, preload_content=False, redirect=False)
            with contextlib.closing(response):
                if location := response.get_redirect_location():
                    if urlsplit(target := urljoin(url, location))[:2] != urlsplit(url)[:2]:
                        raise FeedFailure(
                            f"{host_of(url)} redirects to another host or scheme, which the site file does "
                            "not name; give the final address as url"
                        )
                    url = target
                    continue
                body = bytearray()
                while chunk := response.read1(_CHUNK_BYTES):
                    body += chunk
                    if len(body) > MAX_REPLY_BYTES:
                        raise FeedFailure(f"{host_of(url)} sent more than {MAX_REPLY_BYTES / 1e6:g} MB")
                    if time.monotonic() > deadline:
                        raise _too_slow(url)
                return Reply(response.status, bytes(body), response.headers.get("Retry-After", ""))
    raise FeedFailure(f"{host_of(url)} keeps redirecting")
