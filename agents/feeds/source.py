"""What every provider's fetcher has in common: its keys, its token, and the calls that it may make."""

import contextlib
import datetime as dt
import json
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from email.utils import parsedate_to_datetime
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self
from urllib.parse import urlencode

from pydantic import AfterValidator, StrictStr, model_validator

from agents.feeds import store, web
from agents.feeds.web import FeedFailure, Reply, host_of
from agents.series.spec import FileSeries, Quantity
from agents.series.times.zones import DAY
from common.errors import InputError
from common.market.slots import Day
from common.system.files import read_bytes
from common.system.text import decode
from common.system.tomlfile import Table

RETRY_SECONDS = 600.0  # keeps an afternoon of asking within the smallest daily allowance, of 100 calls
_MOST_TOKEN_BYTES = 4096
_SHORTEST_SECRET = 8  # characters; a shorter one may also be part of the data
_HIDDEN = "<token>"

Address = Annotated[StrictStr, AfterValidator(web.web_address)]


class Token(Table):
    """Where the secret is. The site file holds none, so it may be copied and quoted."""

    file: StrictStr | None = None
    env: StrictStr | None = None

    @model_validator(mode="before")
    @classmethod
    def _kept_elsewhere(cls, given: Any) -> Any:
        # No message repeats what was given, which is likely the token.
        if isinstance(given, Mapping) and len(given) == 1:
            file, env = given.get("file"), given.get("env")
            if (isinstance(file, str) and file.isprintable() and file) or (isinstance(env, str) and env):
                return given
        raise ValueError(
            'keep it out of the site file: give { file = "feed.token" } or { env = "FEED_TOKEN" }'
        )

    def read(self, folder: Path) -> str:
        """Nor do these messages repeat the name, in case the token was typed in its place."""
        where = "the token's file" if self.file else "the token's environment variable"
        text = os.environ.get(self.env or "", "")
        if self.file:
            try:
                text = decode(read_bytes(folder / self.file, _MOST_TOKEN_BYTES))
            except InputError:
                raise FeedFailure(f"{where} cannot be read; its path starts at {folder.absolute()}") from None
        if not re.fullmatch(r"[!-~]+", text.strip()):
            raise FeedFailure(
                f"{where} must hold the token alone" if text.strip() else f"{where} is empty or unset"
            )
        return text.strip()


@dataclass(frozen=True)
class Request:
    """Whole local days of one series."""

    first: Day
    last: Day
    quantity: Quantity | None
    currency: str | None  # wanted, where a provider has several
    keys: FileSeries  # the user's

    @property
    def start(self) -> dt.datetime:
        return dt.datetime.fromtimestamp(int(self.first.edges[0]), dt.UTC)

    @property
    def end(self) -> dt.datetime:
        return dt.datetime.fromtimestamp(int(self.last.edges[-1]), dt.UTC)


@dataclass(frozen=True)
class Page:
    """A reply for the reader, with the keys that read it. The user's keys overrule them."""

    body: bytes
    keys: Mapping[str, Any] = field(default_factory=dict)
    only: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # the rows to keep, which may be none

    @staticmethod
    def of(document: object, **keys: Any) -> "Page":
        return Page(json.dumps(document).encode(), keys)


class Source(Table):
    """A provider's keys in a site file. Subclasses say how to ask it."""

    url: Address | None = None  # of a mirror or a proxy, in place of `home`
    token: Token | None = None

    name: ClassVar[str]
    home: ClassVar[str]
    takes_token: ClassVar[bool] = False
    measures: ClassVar[Quantity | None] = None  # None for any
    longest_days: ClassVar[int] = 31  # in one call
    is_revised: ClassVar[bool] = False  # a whole day's values may still change until it is over
    refresh_seconds: ClassVar[float] = RETRY_SECONDS

    @model_validator(mode="after")
    def _uses_its_token(self) -> Self:
        if self.token and not self.takes_token:
            raise ValueError(f"{self.name} needs no token; leave it out")
        return self

    @property
    def label(self) -> str:
        """How messages name it."""
        return self.name

    @property
    def base(self) -> str:
        return (self.url or self.home).rstrip("/")

    @property
    def rate_limit(self) -> tuple[int, float]:
        """So many calls in so many seconds. Where a provider states none, this is merely polite."""
        return 60, 60.0

    def days_a_call(self) -> int:
        return self.longest_days

    def check(self, quantity: Quantity | None) -> None:
        if self.measures and quantity not in (None, Quantity.PLAIN, self.measures):
            raise InputError(
                f"it gives {self.measures.value}, but this key takes {quantity and quantity.value}"
            )

    def pages(self, client: "Client", request: Request) -> Iterator[Page]:
        """None if the provider has nothing for those days."""
        raise TypeError(f"{type(self).__name__} has no fetcher")


class Busy(Exception):
    """The provider's limit allows no first call yet. Another process may fetch the same meanwhile."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds


class Client:
    """The calls of one fetch, within the provider's rate limit."""

    def __init__(self, source: Source, token: str, may_wait_seconds: float) -> None:
        self.token, self._source, self._may_wait_seconds = token, source, may_wait_seconds
        self._provider, self._calls = f"{source.name} {host_of(source.base)}", 0

    def get(self, url: str, query: Mapping[str, object] | None = None, *, bearer: bool = False) -> Reply:
        while wait := store.claim_call(self._provider, *self._source.rate_limit):
            if not self._calls or wait > self._may_wait_seconds:
                raise Busy(wait)
            store.sleep(wait)
        self._calls += 1
        headers = {"Authorization": f"Bearer {self.token}"} if bearer and self.token else {}
        reply = web.get(f"{url}?{urlencode(query)}" if query else url, headers)
        if reply.status == 429 or (reply.status == 503 and reply.retry_after):
            store.pause(self._provider, wait := _asked_wait(reply))
            raise Busy(wait)
        body = reply.body
        # Providers echo the request. Hidden now, it cannot be quoted in part either.
        if len(self.token) >= _SHORTEST_SECRET:
            body = re.sub(self._spellings.encode(), b"hidden", body)
        return Reply(reply.status, body)

    @property
    def _spellings(self) -> str:
        """A pattern for the token, with each of its signs as it is or escaped for a URL, JSON or XML."""
        escaped = r"(?i:\\?{}|%(?:25)?{code:02x}|\\u{code:04x}|&#?\w{{2,6}};| )"
        return "".join(c if c.isalnum() else escaped.format(re.escape(c), code=ord(c)) for c in self.token)

    def hidden(self, text: str) -> str:
        return re.sub(self._spellings, _HIDDEN, text) if self.token else text


def _asked_wait(reply: Reply) -> float:
    seconds = RETRY_SECONDS
    with contextlib.suppress(ValueError, OverflowError):
        if reply.retry_after.strip().isdecimal():
            seconds = float(reply.retry_after)
        elif reply.retry_after:
            seconds = parsedate_to_datetime(reply.retry_after).timestamp() - store.now()
        elif found := re.search(rb'"retry-at": ?"([^"]+)"', reply.body):
            seconds = dt.datetime.fromisoformat(found[1].decode()).timestamp() - store.now()
    return min(max(seconds, 1.0), DAY)


def body_of(reply: Reply) -> bytes:
    """Of a success."""
    if reply.status == 200:
        return reply.body
    said = re.search(rb'"(?:reason|detail|text|message)": ?"([^"]{1,200})"|<text>([^<]{1,200})<', reply.body)
    reason = f" ({(said[1] or said[2]).decode(errors='replace')!r})" if said else ""
    hint = "; check the token" if reply.status in (401, 403) else ""
    raise FeedFailure(f"it answered with HTTP status {reply.status}{reason}{hint}")


def document_of(reply: Reply) -> Any:
    try:
        return json.loads(body_of(reply))
    except (ValueError, RecursionError):
        raise FeedFailure("its reply is not JSON; it may be down for maintenance") from None
