"""The site file: private to one member."""

import unicodedata
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import AfterValidator, Field, PrivateAttr, StrictBool, model_validator

from agents.series import FileSeries, Samples, Series, SeriesContext
from agents.service.hooks import Notify
from agents.site.assets.base import Asset, Rating
from agents.site.assets.battery import Battery
from agents.site.assets.flexible_load import FlexibleLoad
from agents.site.assets.generator import Generator
from agents.site.assets.grid import ANY_WIRE, Grid
from agents.site.assets.heat_pump import HeatPump
from agents.site.assets.inverter import BEHIND_AN_INVERTER, Inverter
from agents.site.assets.load import Load
from agents.site.assets.renewable import Renewable
from agents.site.assets.vehicle import Vehicle
from agents.site.doubts import power_doubts
from agents.site.mqtt import Mqtt, unknown_assets
from agents.site.peaks import Peaks
from common.errors import InputError, problems_in
from common.market.slots import Day, Vector
from common.system.tomlfile import Table, parse_toml, read_text, repeated, validate


def label_of(kind: str, name: str) -> str:
    return f"{kind}[{name!r}]"


class Privacy(Table):
    min_group_size: Annotated[int, Field(strict=True, ge=1)] | None = None
    own_consent: StrictBool = False  # to each change of the roster


class Planning(Table):
    look_ahead: StrictBool = False


def _recorded(series: object) -> object:
    if not isinstance(series, FileSeries | Samples):
        raise ValueError('readings need times; give a file, as in { file = "meter.csv" }')
    return series


class Meter(Table):
    """The site's readings as recorded so far, and so not cut to the day."""

    inflow_kw: Annotated[Series, AfterValidator(_recorded)]  # net, unless the outflow is recorded apart
    outflow_kw: Annotated[Series, AfterValidator(_recorded)] | None = None


@dataclass(frozen=True)
class Handover:
    """States in which a site may pass midnight, or any mix of them, and what each costs the next day."""

    levels: dict[str, Vector]  # by asset
    costs: Vector
    is_short: bool = False  # some wish of these days cannot be met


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
    inverters: tuple[Inverter, ...] = Field(default_factory=tuple)  # no assets: they have no schedule
    privacy: Privacy = Field(default_factory=Privacy)
    notify: Notify = Field(default_factory=Notify)
    planning: Planning = Field(default_factory=Planning)
    meter: Meter | None = None
    mqtt: Mqtt | None = None

    _handover: Handover | None = PrivateAttr(None)

    @model_validator(mode="after")
    def _inverters_know_their_assets(self) -> Self:
        names = {kind: [each.name for each in getattr(self, kind)] for kind in BEHIND_AN_INVERTER}
        problems = [
            f"{label_of('inverters', each.name)}.{text}"
            for each in self.inverters
            for text in each.strangers(names)
        ]
        if problems:
            raise ValueError("\n".join(problems))
        return self

    @property
    def handover(self) -> Handover | None:
        return self._handover

    def with_handover(self, handover: Handover) -> "Site":
        site = self.with_assets(
            lambda label, asset: (
                asset.ending_above(float(handover.levels[label].min())) if label in handover.levels else asset
            )
        )
        site._handover = handover if len(handover.costs) > 1 else None
        return site

    def without_handover(self) -> "Site":
        """Each asset keeps the lowest of its levels there as a wish."""
        site = self.model_copy()
        site._handover = None
        return site

    def with_assets(self, change: Callable[[str, Asset], Asset]) -> "Site":
        """`change` gets each asset with its label."""
        lists = {
            kind: tuple(change(label_of(kind, each.name), each) for each in getattr(self, kind))
            for kind in ASSET_KINDS
        }
        return self.model_copy(update=lists)

    def with_grid(self, **keys: object) -> "Site":
        return self.model_copy(update={"grid": self.grid.model_copy(update=keys)})

    def with_peaks(self, peaks_kw: Peaks) -> "Site":
        return self.model_copy(update={"grid": self.grid.with_peaks(peaks_kw)})

    def assets(self) -> Iterator[tuple[str, Asset]]:
        """Each asset with the key of its list, which is also its key in a schedule."""
        for kind, value in self:
            if isinstance(value, tuple):
                yield from ((kind, asset) for asset in value if isinstance(asset, Asset))

    def labelled(self) -> list[tuple[str, Asset]]:
        """Each asset as messages name it."""
        return [(label_of(kind, asset.name), asset) for kind, asset in self.assets()]

    def demands_kw(self) -> dict[str, Vector]:
        """What cannot be moved out of each slot, by asset and key."""
        return {
            f"{label}.{key}": kw for label, asset in self.labelled() for key, kw in asset.demands_kw().items()
        }

    def ratings(self) -> Iterator[tuple[str, Rating]]:
        yield from ((label, rating) for label, asset in self.labelled() for rating in asset.ratings())
        for each in self.inverters:
            yield label_of("inverters", each.name), Rating.of(each, "max_kw", supplies=True)
        yield "grid", Rating.of(self.grid, "peak_so_far_kw")

    def remarks(self, day: Day) -> list[str]:
        tables = [("grid", self.grid), *self.labelled()]
        return [f"{label}: {text}" for label, table in tables for text in table.remarks(day)]


ASSET_KINDS: dict[str, type[Asset]] = {
    kind: get_args(field.annotation)[0] for kind, field in Site.model_fields.items() if field.default == ()
}


@dataclass(frozen=True)
class SiteSource:
    """A site file, or the same tables held in memory, before a day is chosen."""

    tables: Mapping[str, Any]
    folder: Path
    place: str  # how messages name it

    @staticmethod
    def read(path: Path) -> "SiteSource":
        return SiteSource(parse_toml(read_text(path), str(path)), path.parent, str(path))

    @staticmethod
    def of(member: str, site: "Path | SiteSource") -> "SiteSource":
        with problems_in(member):
            return SiteSource.read(site) if isinstance(site, Path) else site

    def on(
        self,
        day: Day,
        currency: str,
        warn: Callable[[str], None],
        stand_in: Day | None = None,
        may_read_ahead: bool = True,
    ) -> Site:
        context = SeriesContext(
            day, self.folder, currency, lambda text: warn(f"{self.place}: {text}"), stand_in, may_read_ahead
        )
        clashes = [*self._name_clashes(), *self.stray_topics()]
        try:
            site = validate(Site, self.tables, self.place, context)
        except InputError as error:
            raise InputError(*error.problems, *clashes) from None
        if clashes:
            raise InputError(*clashes)
        for text in power_doubts(site.grid, site.ratings()):
            context.warn(text)
        return site

    def tariff(
        self, day: Day, currency: str, warn: Callable[[str], None], prices: Mapping[str, Any] | None = None
    ) -> Grid:
        """Only the prices of `[grid]` are read. `prices` stand in for the file's."""
        if not isinstance(grid := self.tables.get("grid"), dict):
            raise InputError(f"{self.place} has no [grid] table; give the member's site file")
        # Limits cost nothing, and may come from forecasts that have since been replaced.
        no_limits = {"import_limit_kw": 0, "export_limit_kw": 0} | ANY_WIRE
        return (
            replace(self, tables={"grid": grid | no_limits | dict(prices or {})}).on(day, currency, warn).grid
        )

    def stray_topics(self) -> list[str]:
        """A problem for each asset that `[mqtt]` names and the site does not have."""
        return [f"{self.place}: {problem}" for problem in unknown_assets(self.tables, ASSET_KINDS)]

    def _name_clashes(self) -> Iterator[str]:
        """Read from the raw tables, so that a fault in one entry does not hide them."""
        for kind, entries in self.tables.items():
            if isinstance(entries, list | tuple):
                names = (entry.get("name") for entry in entries if isinstance(entry, Mapping))
                for name in repeated(unicodedata.normalize("NFC", n) for n in names if isinstance(n, str)):
                    yield f"{self.place}: two {kind} are named {name!r}; give each its own name"
