"""One day of a study as a parcel that a worker on any machine can clear without the user's files."""

import datetime as dt
import hashlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from typing import Literal, TypeAlias

import numpy as np
from pydantic import BaseModel

from agents.hooks import Notify
from agents.prepare import PreparedSite
from agents.results import Document
from agents.site import Site, SiteSource
from common.community import Community
from common.errors import GridpactError, InputError
from common.slots import Day
from gridpact.memory import clear_in_memory
from gridpact.sites import prepare_sites
from gridpact.studies.figures import community_peaks, member_figures

Method: TypeAlias = Literal["protocol", "central"]


@dataclass(frozen=True)
class _ReadSite(SiteSource):
    """A site whose series are already the day's numbers."""

    site: Site

    def on(self, day: Day, currency: str, warn: Callable[[str], None]) -> Site:
        return self.site


@dataclass(frozen=True)
class Job:
    community: Community
    date: dt.date
    sites: Mapping[str, _ReadSite]
    method: Method
    contributions: bool
    warnings: tuple[str, ...]

    def fingerprint(self) -> str:
        """Of the numbers themselves, so that mending one day of a file costs only that day."""
        sites = {name: source.site for name, source in self.sites.items()}
        # A warning is led by its site file's path, which depends on where the study is started from.
        warnings = tuple(text.partition(": ")[2] for text in self.warnings)
        terms = (release(), self.community.digest, self.method, self.contributions, warnings, sites)
        return hashlib.sha256(b"\0".join(_pieces(terms))).hexdigest()


@dataclass(frozen=True)
class ClearedDay:
    members: dict[str, dict[str, float | None]]
    peaks: tuple[float, float]
    warnings: list[str]


@dataclass(frozen=True)
class BadDay:
    reason: str
    bad_input: bool = False

    @staticmethod
    def of(error: GridpactError) -> "BadDay":
        return BadDay(str(error), isinstance(error, InputError))


@cache
def release() -> str:
    return version("gridpact")


def _pieces(value: object) -> Iterator[bytes]:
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


def read_job(
    community: Community,
    sources: Mapping[str, SiteSource],
    date: dt.date,
    method: Method,
    contributions: bool,
) -> Job:
    """An InputError lists the faults of all sites."""
    day, sites = community.day(date), {}
    problems: list[str] = []
    warnings: list[str] = []
    for name, source in sources.items():
        try:
            site = source.on(day, community.currency, warnings.append)
        except InputError as error:
            problems += error.within(name).problems
            continue
        site = site.model_copy(update={"notify": Notify()})  # its secrets must not travel to a cluster
        sites[name] = _ReadSite({}, source.folder, source.place, site)
        if site.grid.peak_price_per_kw:
            warnings.append(
                f"{source.place}: a study charges peak_price_per_kw afresh on every day, above "
                "peak_so_far_kw; where the peak is billed once a month or a year, this overstates it"
            )
    if problems:
        raise InputError(*problems)
    return Job(community, date, sites, method, contributions, tuple(warnings))


def clear_by(method: Method, community: Community, day: Day, sites: Mapping[str, PreparedSite]) -> Document:
    if method == "central":
        from gridpact.central import clear_centrally  # loads cvxpy

        return clear_centrally(community, day, sites)
    return clear_in_memory(community, day, sites)


def clear_job(job: Job) -> ClearedDay | BadDay:
    """What a worker runs. No fault of one day may end the study."""
    warnings = list(job.warnings)
    try:
        result = _clear(job, job.community, warnings.append)
        members = {name: member_figures(result, name) for name in job.community.names}
        for name, figures in members.items():
            lost = result["totals"]["saving"] - _saving_without(job, name) if job.contributions else None
            figures["contribution"] = lost
    except GridpactError as error:
        return BadDay.of(error)
    except Exception as error:
        return BadDay(f"the clearing crashed: {type(error).__name__}: {error}")
    return ClearedDay(members, community_peaks(result), list(dict.fromkeys(warnings)))


def _clear(job: Job, community: Community, warn: Callable[[str], None]) -> Document:
    day = community.day(job.date)
    sites = prepare_sites({name: job.sites[name] for name in community.names}, community, day, warn)
    result = clear_by(job.method, community, day, sites)
    if result["status"] == "no_agreement":
        raise GridpactError(f"no agreement: {result['reason']}")
    if result["left_out"]:
        raise GridpactError(
            "\n".join(f"{who} took no part: {why}" for who, why in result["left_out"].items())
        )
    return result


def _saving_without(job: Job, absent: str) -> float:
    names = set(job.community.names) - {absent}
    # Those who insist on a larger group than is left would go as well.
    while shy := {name for name in names if (job.sites[name].site.privacy.min_group_size or 0) > len(names)}:
        names -= shy
    tables = job.community.model_dump()
    tables["members"] = [member for member in tables["members"] if member["name"] in names]
    tables["links"] = [link for link in tables["links"] if names.issuperset(link["between"])]
    # With its last link gone, the community would be read as one in which everyone can trade.
    if len(names) < 2 or (job.community.links and not tables["links"]):
        return 0.0
    try:
        return float(_clear(job, Community.model_validate(tables), lambda text: None)["totals"]["saving"])
    except GridpactError as error:
        raise GridpactError(f"without {absent}: {error}") from None
