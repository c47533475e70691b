"""The site file: private to one member."""

import unicodedata
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from agents.assets.base import Asset
from agents.assets.battery import Battery
from agents.assets.flexible_load import FlexibleLoad
from agents.assets.generator import Generator
from agents.assets.grid import Grid
from agents.assets.heat_pump import HeatPump
from agents.assets.load import Load
from agents.assets.renewable import Renewable
from agents.assets.vehicle import Vehicle
from agents.hooks import Notify
from agents.series import SeriesContext
from common.errors import InputError
from common.slots import Day
from common.tomlfile import Table, parse_toml, read_text, repeated, validate


class Privacy(Table):
    min_group_size: Annotated[int, Field(strict=True, ge=1)] | None = None


class Site(Table):
    """A site on one day."""

    format: Literal[1] = 1
    grid: Grid
    loads: tuple[Load, ...] = ()
    renewables: tuple[Renewable, ...] = ()
    flexible_loads: tuple[FlexibleLoad, ...] = ()
    batteries: tuple[Battery, ...] = ()
    generators: tuple[Generator, ...] = ()
    vehicles: tuple[Vehicle, ...] = ()
    heat_pumps: tuple[HeatPump, ...] = ()
    privacy: Privacy = Field(default_factory=Privacy)
    notify: Notify = Field(default_factory=Notify)

    def assets(self) -> Iterator[tuple[str, Asset]]:
        """Each asset with the key of its list, which is also its key in a schedule."""
        for kind, value in self:
            if isinstance(value, tuple):
                yield from ((kind, asset) for asset in value if isinstance(asset, Asset))

    def remarks(self, day: Day) -> list[str]:
        return [f"grid: {text}" for text in self.grid.remarks(day)] + [
            f"{kind}[{asset.name!r}]: {text}" for kind, asset in self.assets() for text in asset.remarks(day)
        ]


@dataclass(frozen=True)
class SiteSource:
    """A site file, or the same tables held in memory, before a day is chosen."""

    tables: Mapping[str, Any]
    folder: Path
    place: str  # how messages name it

    @staticmethod
    def read(path: Path) -> "SiteSource":
        return SiteSource(parse_toml(read_text(path), str(path)), path.parent, str(path))

    def on(self, day: Day, currency: str, warn: Callable[[str], None]) -> Site:
        context = SeriesContext(day, self.folder, currency, lambda text: warn(f"{self.place}: {text}"))
        clashes = list(self._name_clashes())
        try:
            site = validate(Site, self.tables, self.place, context)
        except InputError as error:
            raise InputError(*error.problems, *clashes) from None
        if clashes:
            raise InputError(*clashes)
        return site

    def _name_clashes(self) -> Iterator[str]:
        """Read from the raw tables, so that a fault in one entry does not hide them."""
        for kind, entries in self.tables.items():
            if isinstance(entries, list | tuple):
                names = (entry.get("name") for entry in entries if isinstance(entry, Mapping))
                for name in repeated(unicodedata.normalize("NFC", n) for n in names if isinstance(n, str)):
                    yield f"{self.place}: two {kind} are named {name!r}; give each its own name"
