"""Sources that the member runs or picks: Home Assistant's history, and any URL."""

import datetime as dt
import re
from collections.abc import Iterator
from typing import Annotated, Self
from urllib.parse import quote

from pydantic import Field, StrictStr, model_validator

from agents.feeds import store
from agents.feeds.source import Address, Client, Page, Request, Source, Token, body_of, document_of
from agents.feeds.web import host_of
from agents.series.values import units

_PLACEHOLDER = re.compile(r"\{(\w+)(?::([^{}]+))?\}")
_PLACEHOLDERS = ("date", "start", "end", "token")
_MARGIN = dt.timedelta(hours=1)  # a counter's rise across midnight needs a reading on either side
_UTC = "%Y-%m-%dT%H:%M:%SZ"


class HomeAssistant(Source):
    url: Address
    token: Token
    entity: Annotated[StrictStr, Field(pattern=r"^[a-z0-9_]+\.[a-z0-9_]+$")]

    name, takes_token, longest_days, is_revised = "home-assistant", True, 7, True

    @property
    def label(self) -> str:
        return f"{self.name} {self.entity}"

    def pages(self, client: Client, request: Request) -> Iterator[Page]:
        start = request.start - _MARGIN
        end = min(request.end + _MARGIN, dt.datetime.fromtimestamp(int(store.now()), dt.UTC))
        if start >= end:
            return
        query = {"filter_entity_id": self.entity, "end_time": end.isoformat(), "minimal_response": ""}
        reply = client.get(f"{self.base}/api/history/period/{start:{_UTC}}", query, bearer=True)
        states = [state for entity in document_of(reply) for state in entity]
        # Of the changes within one second, the last counts.
        changes = {int(dt.datetime.fromisoformat(s["last_changed"]).timestamp()): s["state"] for s in states}
        if not any(re.match(r"-?\d", str(state)) for state in changes.values()):
            return
        stated = (state.get("attributes", {}).get("unit_of_measurement") for state in states)
        unit = request.keys.unit or next(filter(None, stated), "")
        counts = bool((known := units.exact(unit)) and known.measures == "energy")
        # Rows are changes, so each state holds until the next, and the last until the reply's end.
        times = sorted(changes)
        closes = max(int(end.timestamp()), times[-1] + 1)
        if counts:
            rows = [{"time": at, "state": changes[min(at, times[-1])]} for at in [*times, closes]]
        else:
            spans = zip(times, [*times[1:], closes], strict=True)
            rows = [{"start": at, "end": until, "state": changes[at]} for at, until in spans]
        yield Page.of([row | {"unit": unit} for row in rows], column="state", cumulative=counts, decimal=".")


class AnyUrl(Source):
    url: Address

    name, takes_token, is_revised = "url", True, True

    @model_validator(mode="after")
    def _can_be_filled_in(self) -> Self:
        if not self._named <= set(_PLACEHOLDERS):
            raise ValueError(f"url may hold only {', '.join(f'{{{name}}}' for name in _PLACEHOLDERS)}")
        if "token" in self._named and not self.token:
            raise ValueError("url holds {token}, so give token too")
        return self

    @property
    def _named(self) -> set[str]:
        return {found[1] for found in _PLACEHOLDER.finditer(self.url)}

    @property
    def label(self) -> str:
        return host_of(self.url)

    def days_a_call(self) -> int:
        return 1 if "date" in self._named else self.longest_days if self._named - {"token"} else 400

    def pages(self, client: Client, request: Request) -> Iterator[Page]:
        def filled(found: re.Match[str]) -> str:
            if found[1] == "token":
                return quote(client.token, safe="")
            moment = {"date": request.first.date, "start": request.start, "end": request.end}[found[1]]
            return quote(moment.strftime(found[2] or ("%Y-%m-%d" if found[1] == "date" else _UTC)), safe="/:")

        reply = client.get(_PLACEHOLDER.sub(filled, self.url), bearer="token" not in self._named)
        # Where the address names no day, it is the address that is wrong.
        absent = reply.status == 204 or (reply.status == 404 and self._named - {"token"})
        if not absent and body_of(reply).strip() not in (b"", b"[]", b"{}"):
            yield Page(reply.body)
