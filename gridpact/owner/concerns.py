"""What the page asks its reader to look at."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

from common.errors import GridpactError


@dataclass(frozen=True)
class Concern:
    headline: str  # for a neighbour
    advice: str  # what follows from it, or what to do
    detail: str = ""  # in the agent's own words, for whoever mends it


@contextlib.contextmanager
def reading(part: str, concerns: list[Concern]) -> Iterator[None]:
    """Whatever a damaged file holds, it costs only its own part of the page."""
    try:
        yield
    except Exception as error:
        detail = str(error) if isinstance(error, GridpactError) else repr(error)
        advice = "A file may be damaged. Mend it, or restore it from a backup."
        concerns.append(Concern(f"{part} cannot be shown", advice, detail))
