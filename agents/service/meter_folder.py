"""What an agent keeps on disk to settle one day: the readings and sealed lines that it has committed to."""

import contextlib
import datetime as dt
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from agents.history.store import History
from agents.series import FileSeries, SeriesContext
from agents.service.state import DayFolder
from agents.settle.meter import Words, doubts, inflow_so_far, read_inflow
from agents.settle.readings import Readings, shared_kw
from agents.site.assets.base import spans
from agents.site.file import Meter, Privacy, SiteSource
from common.errors import GridpactError, InputError, problems_in
from common.market.community import Community
from common.market.metering import METER_DECIMALS
from common.market.slots import Day, Vector
from common.protocol.records import Record
from common.protocol.settlement import Due, MeteredDay, Settlement
from common.system.files import write_json
from common.system.settlements import Settlements, load_record, past_community
from common.system.tomlfile import Table, read_text, validate

NO_METER = 'it has no [meter] table, so this member shares nothing; add inflow_kw = { file = "meter.csv" }'
_SAME_KW = 2 * 10.0**-METER_DECIMALS  # a reading that has moved less is the same one, rounded otherwise


class _Terms(Table):
    meter: Meter | None = None
    privacy: Privacy


class SealedLine(Record):
    format: Literal[1] = 1
    line: Due


@dataclass(frozen=True)
class MeterSource:
    """What settling needs of a site file. A fault in its forecasts does not stop that."""

    site: SiteSource
    meter: Meter | None
    min_group_size: int | None
    history: History | None  # it stands in for a `[meter]` table

    @staticmethod
    def read(file: Path | SiteSource, state: Path) -> "MeterSource":
        site, history = SiteSource.read(file) if isinstance(file, Path) else file, History(state)
        terms = validate(
            _Terms, {"meter": site.tables.get("meter"), "privacy": site.tables.get("privacy", {})}, site.place
        )
        is_recorded = terms.meter is None and history.exists
        return MeterSource(site, terms.meter, terms.privacy.min_group_size, history if is_recorded else None)

    def is_final(self, day: Day) -> bool:
        """A file may yet be completed, but what the agent failed to record is lost."""
        return bool(self.history and self.history.has_passed(float(day.edges[-1])))

    @property
    def files(self) -> list[Path]:
        return [self.site.folder / each.file for _, each in self.meter or () if isinstance(each, FileSeries)]

    def inflow_kw(self, day: Day, notes: list[str]) -> Vector:
        """NaN where there is no reading. The notes say why."""
        context, meter = SeriesContext(day, self.site.folder, None, notes.append), self.meter
        if self.history:
            if np.isnan(recorded_kw := self.history.meter_kw(day)).all():
                notes.append("the agent recorded no whole slot of its meter on that day")
            return recorded_kw
        if meter is None:
            notes.append(f"{self.site.place}: {NO_METER}")
            return np.full(day.slots, np.nan)
        if not (isinstance(meter.inflow_kw, FileSeries) and isinstance(meter.outflow_kw, FileSeries | None)):
            return inflow_so_far(meter, context, day.edges)  # series that a program holds in memory
        try:
            return read_inflow(meter.inflow_kw, meter.outflow_kw, context)
        except InputError as error:
            notes += error.problems
        with contextlib.suppress(InputError):
            # If there is no gap, the fault is of another kind, and none of the readings can be trusted.
            if np.isnan(partial_kw := inflow_so_far(meter, context, day.edges)).any():
                return partial_kw
        return np.full(day.slots, np.nan)


class MeterFolder:
    def __init__(self, path: Path, name: str) -> None:
        self.path, self.name = path, name
        self._plan = DayFolder(path, name, None)

    def community(self) -> Community | None:
        file = self.path / "community.toml"
        return past_community(read_text(file), "the day's community file") if file.exists() else None

    def metered_day(self, community: Community, roster: Community) -> MeteredDay:
        if (agreement := self._plan.agreement()) is None and self._plan.may_be_bound:
            raise GridpactError("this member signed the day's trades, and has yet to hear whether they bind")
        return MeteredDay(community, roster, community.day(dt.date.fromisoformat(self.path.name)), agreement)

    def committed(self, settlement: Settlement) -> Readings | None:
        """The readings on which this member was settled, if any."""
        if (digest := settlement.lines[self.name].readings) is None:
            return None
        if (readings := load_record(Readings, self._file(digest))).digest() != digest:
            raise GridpactError(f"{self._file(digest)} is not what this member committed to")
        return readings

    def settled_kw(self) -> Vector | None:
        """What the latest settlement counts it as taking."""
        settlement, community = Settlements(self.path.parent).latest(self.path.name), self.community()
        if not (settlement and community):
            return None
        return shared_kw(
            self.metered_day(community, community), settlement.terms, self.name, self.committed(settlement)
        )

    def readings(
        self, source: MeterSource, metered: MeteredDay, held: Settlement | None, notes: list[str]
    ) -> Readings | None:
        """What the meter's files now say. What they no longer hold stays as it was, like the tariff."""
        day, known = metered.day, self._stored()
        base = known.get(held.lines[self.name].readings or "" if held else "") or next(
            iter(known.values()), None
        )
        inflow_kw = source.inflow_kw(day, notes).round(METER_DECIMALS)
        if base and len(base.meter_kw) == day.slots:
            inflow_kw = np.where(np.isnan(inflow_kw), np.array(base.meter_kw, float), inflow_kw)
        for each in (base, *known.values()) if base else ():
            if len(each.meter_kw) == day.slots and np.allclose(
                np.array(each.meter_kw, float), inflow_kw, 0, _SAME_KW, equal_nan=True
            ):
                return each
        if (missing := np.isnan(inflow_kw)).all():
            return None
        result = self._plan.result()
        entry = result["members"][self.name] if result and result["slots"] == metered.slots else None
        if missing.any():
            notes.append(
                f"the slots {spans(day, missing)} have no reading, and share nothing until they have"
            )
        elif entry:
            planned_kw = (
                np.add(entry["trade_kw"], entry["schedule"]["import_kw"]) - entry["schedule"]["export_kw"]
            )
            notes += doubts(inflow_kw, planned_kw, day, Words())
        fresh = {
            "salt": os.urandom(32).hex(),
            "meter_kw": [None if np.isnan(kw) else kw + 0.0 for kw in inflow_kw.tolist()],
        }
        if base and len(base.meter_kw) == day.slots:
            return base.model_copy(update=fresh)
        planned = entry and {key: entry["inputs"][key] for key in ("buy_price", "sell_price")}
        with problems_in("the day's tariff"):
            grid = source.site.tariff(day, metered.community.currency, notes.append, planned)
        tariff = {
            "buy_price": grid.buy_price.tolist(),
            "sell_price": grid.sell_price.tolist(),
            "peak_price_per_kw": np.asarray(grid.peak_price_per_kw).tolist(),
        }
        return Readings.model_validate({"member": self.name, "date": metered.date} | fresh | tariff)

    def keep(self, readings: Readings) -> bool:
        """Before their hash leaves the machine. Returns whether they are new."""
        if is_new := readings.digest() not in self._stored():
            write_json(self._file(readings.digest()), readings.model_dump())
        return is_new

    def keep_line(self, line: Due) -> None:
        write_json(self.path / f"line-{line.digest()[:16]}.json", SealedLine(line=line).model_dump())

    def sealed_lines(self) -> Iterator[Due]:
        """Each that this member has signed. A damaged one counts as lost."""
        for path in self.path.glob("line-*.json"):
            with contextlib.suppress(GridpactError):
                yield load_record(SealedLine, path).line

    def _file(self, digest: str) -> Path:
        return self.path / f"readings-{digest[:16]}.json"

    def _stored(self) -> dict[str, Readings]:
        """By hash. A damaged file counts as lost, and fresh readings then lead to a correction."""
        found = {}
        for path in sorted(self.path.glob("readings-*.json")):
            with contextlib.suppress(GridpactError):
                if path == self._file(digest := (readings := load_record(Readings, path)).digest()):
                    found[digest] = readings
        return found
