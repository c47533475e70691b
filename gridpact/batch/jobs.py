"""A parcel of work that a worker on any machine can do without the user's files."""

import datetime as dt
import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from functools import cache
from importlib.metadata import version

import numpy as np
from pydantic import BaseModel

from agents.plan.results import Document
from agents.service.hooks import Notify
from agents.site.file import Site, SiteSource
from common.errors import GridpactError, InputError
from common.market.community import Community


@dataclass(frozen=True)
class Period:
    """A community with all its sites, from one day to another."""

    community: Community
    sources: Mapping[str, SiteSource]
    first: dt.date
    last: dt.date

    def __post_init__(self) -> None:
        if self.last < self.first:
            raise InputError(f"the last day, {self.last}, is before the first, {self.first}; swap them")

    @property
    def dates(self) -> list[dt.date]:
        return [self.first + dt.timedelta(days=number) for number in range((self.last - self.first).days + 1)]


@dataclass(frozen=True, kw_only=True)
class Job:
    """`run` returns plain data. What it has under "carry" goes into the next job of a chained track."""

    community: Community
    date: dt.date
    days: int = 1
    chained: bool = True
    carry: Document = field(default_factory=dict)
    warnings: tuple[str, ...] = ()  # from reading its inputs

    def run(self) -> Document:
        raise TypeError(f"{type(self).__name__} has no work")

    def fingerprint(self) -> str:
        """Of the numbers themselves, so that mending a file costs only the days that it bears on."""
        terms = {each.name: getattr(self, each.name) for each in fields(self)}
        # A warning is led by its site file's path, which depends on where the command is started from.
        terms |= {
            "community": self.community.digest,
            "warnings": tuple(text.partition(": ")[2] for text in self.warnings),
        }
        return hashlib.sha256(b"\0".join(_pieces((release(), terms)))).hexdigest()


@dataclass(frozen=True)
class BadDay:
    reason: str
    bad_input: bool = False

    @staticmethod
    def of(error: GridpactError) -> "BadDay":
        return BadDay(str(error), isinstance(error, InputError))


def run_job(job: Job) -> Document | BadDay:
    """What a worker runs. No fault of one day may end the whole."""
    try:
        return job.run()
    except GridpactError as error:
        return BadDay.of(error)
    except Exception as error:
        return BadDay(f"the clearing crashed: {type(error).__name__}: {error}")


def for_travel(site: Site) -> Site:
    """Without a hook's secrets, which must not reach a cluster, or the meter and broker of an agent."""
    return site.model_copy(update={"notify": Notify(), "meter": None, "mqtt": None})


@cache
def release() -> str:
    return version("gridpact")


def _pieces(value: object) -> Iterator[bytes]:
    if is_dataclass(value):
        value = {key: item for key, item in vars(value).items() if key != "place"}
    if isinstance(value, BaseModel | dict):
        value = tuple(dict(value).items())
    if isinstance(value, tuple):
        yield b"(%d" % len(value)
        for item in value:
            yield from _pieces(item)
    elif isinstance(value, np.ndarray):
        yield b"[%d" % value.size + value.tobytes()
    else:
        yield repr(value).encode()
