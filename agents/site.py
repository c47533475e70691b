"""The site file: private to one member."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from agents.assets.base import Asset
from agents.assets.battery import Battery
from agents.assets.flexible_load import FlexibleLoad
from agents.assets.grid import Grid
from agents.assets.load import Load
from agents.assets.renewable import Renewable
from agents.series import SeriesContext
from common.slots import Day
from common.tomlfile import Table, parse_toml, read_text, validate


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
    privacy: Privacy = Field(default_factory=Privacy)

    def assets(self) -> Iterator[tuple[str, Asset]]:
        """Each asset with the key of its list, which is also its key in a schedule."""
        for kind, value in self:
            if isinstance(value, tuple):
                yield from ((kind, asset) for asset in value)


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
        return validate(Site, self.tables, self.place, context)
