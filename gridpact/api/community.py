"""A community with its members' sites, from files or from memory."""

import copy
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from agents.site.file import SiteSource
from common.errors import InputError
from common.market import community as terms
from common.system.logs import log
from common.system.tomlfile import validate
from gridpact.api.calls import FilePath, as_path, logging_to_host
from gridpact.api.forecaster import WithPandas
from gridpact.local.sites import read_sources, site_paths


class Community:
    """The keys of a community file, as arguments.

    Each of `members` is a table as in the file. Its `site` is the path of a site file, or that file's
    tables as a dictionary, in which a pandas Series with a DatetimeIndex can stand for any series.
    The data is copied, and series files are read when a day needs them.
    """

    def __init__(
        self,
        *,
        name: str,
        timezone: str,
        currency: str,
        members: Sequence[Mapping[str, Any]],
        slot_minutes: int = 60,
        market: Mapping[str, Any] | None = None,
        links: Sequence[Mapping[str, Any]] = (),
        charges: Mapping[str, Any] | None = None,
        transformer: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(members, Sequence) or not all(isinstance(each, Mapping) for each in members):
            raise InputError('members should be a list of {"name": ..., "trade_limit_kw": ..., "site": ...}')
        tables = {"name": name, "timezone": timezone, "currency": currency, "slot_minutes": slot_minutes}
        tables |= {
            "market": market or {},
            "links": links,
            "charges": charges or {},
            "transformer": transformer,
        }
        tables["members"] = [{key: each[key] for key in each if key != "site"} for each in members]
        public = validate(terms.Community, _snapshot(tables), "Community")
        sites = zip(public.names, members, strict=True)
        self._adopt(public, {who: as_site(each.get("site"), f"members[{who!r}].site") for who, each in sites})

    def _adopt(self, public: terms.Community, sites: Mapping[str, Path | SiteSource]) -> None:
        self._terms, self._sources = public, read_sources(sites)
        with logging_to_host():
            for caution in terms.cautions(public):
                log.warning(caution)

    @property
    def name(self) -> str:
        return self._terms.name

    @property
    def timezone(self) -> str:
        return self._terms.timezone

    @property
    def currency(self) -> str:
        return self._terms.currency

    @property
    def member_names(self) -> tuple[str, ...]:
        return self._terms.names

    def __repr__(self) -> str:
        return f"<Community {self.name!r} of {len(self.member_names)} members>"


def load_community(path: FilePath) -> Community:
    """Read a community file and the site files that it names."""
    file = as_path(path, "path").absolute()  # series are read later, perhaps from another folder
    public = terms.load_community(file)
    community = Community.__new__(Community)
    community._adopt(public, site_paths(public, file))
    return community


def parts_of(community: object) -> tuple[terms.Community, dict[str, SiteSource]]:
    if not isinstance(community, Community):
        raise InputError(
            f"community is a {type(community).__name__}; give a Community, as load_community returns"
        )
    return community._terms, community._sources


def as_site(site: object, argument: str) -> Path | SiteSource:
    if isinstance(site, Mapping):
        return SiteSource(_snapshot(site), Path.cwd(), "site")
    if isinstance(site, str | os.PathLike):
        return Path(site).absolute()
    found = "missing" if site is None else f"a {type(site).__name__}"
    raise InputError(f"{argument} is {found}; give the path of a site file, or its tables as a dictionary")


def _snapshot(value: Any) -> Any:
    """A deep copy, with the numpy scalars that data frames hand out turned into plain numbers."""
    if isinstance(value, Mapping):
        return {key: _snapshot(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_snapshot(item) for item in value]
    if callable(value):
        return WithPandas(value)
    return value.item() if isinstance(value, np.generic) else copy.copy(value)
