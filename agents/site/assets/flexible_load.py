"""A load that needs a day's energy and would rather keep its preferred shape: equations (5)-(7)."""

import contextlib
from collections.abc import Iterable
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import PrivateAttr

from agents.series import Quantity, SeriesContext
from agents.site.assets.base import Asset, Chart, Part, Power, crossed, exceeds, read_series
from agents.site.assets.device import Choice, Device
from agents.solving.program import Program
from common.market.slots import Day, Vector
from common.system.tomlfile import NonNegative


class FlexibleLoad(Asset):
    preferred_kw: Power
    min_kw: Power = 0.0  # type: ignore[assignment]
    max_kw: Power
    energy_kwh: NonNegative | None = None
    discomfort: NonNegative

    charts = (Chart("Flexible load", "kW", {"": 1}, guide="preferred"),)
    uncertain: ClassVar = dict.fromkeys(("preferred_kw", "min_kw", "max_kw"), (Quantity.POWER, True))
    level_key = "owed_kwh"  # no plan has it: only a real day can leave energy owing

    _owed_kwh: float = PrivateAttr(0.0)

    def needed_kwh(self, day: Day, part: slice = slice(None)) -> float:
        return day.slot_hours * self.preferred_kw[part].sum() if self.energy_kwh is None else self.energy_kwh

    def problems(self, day: Day) -> Iterable[str]:
        yield from crossed(self, "min_kw", "max_kw", day)
        needed = self.needed_kwh(day)
        key = "preferred_kw" if self.energy_kwh is None else "energy_kwh"
        least, most = day.slot_hours * self.min_kw.sum(), day.slot_hours * self.max_kw.sum()
        if exceeds(needed, most):
            yield f"{key} asks for {needed:g} kWh, but max_kw allows only {most:g} kWh on {day.date}"
        if exceeds(least, needed):
            yield f"{key} asks for {needed:g} kWh, but min_kw already takes {least:g} kWh on {day.date}"

    def add_to(self, program: Program, day: Day) -> Part:
        totals, most = [self.needed_kwh(day, part) / day.slot_hours for part in day.parts], self.max_kw.copy()
        for part, total in zip(day.parts, totals, strict=True):
            # No slot can take more than the day needs, however generous max_kw is.
            most[part] = np.minimum(most[part], self.min_kw[part] + max(total - self.min_kw[part].sum(), 0))
        power = program.variables(
            self.min_kw, most, quadratic=day.slot_hours * self.discomfort, preferred=self.preferred_kw
        )
        for part, total in zip(day.parts, totals, strict=True):
            program.equate(power[part].total(), total)
        return Part(-power, schedule=power)

    @staticmethod
    def consumed_kw(schedule: list[float]) -> float:
        return sum(schedule)

    def demands_kw(self) -> dict[str, Vector]:
        return {"min_kw": self.min_kw}

    def strain(self) -> str:
        return "must get its day's energy"

    @classmethod
    def reconcile(cls, table: dict[str, Any], forecast: set[str], context: SeriesContext) -> None:
        """A forecast gives way to what the file states, and the limits to the preferred shape."""
        with contextlib.suppress(ValueError, KeyError, TypeError):  # validation explains these
            preferred, least, most = (
                read_series(
                    Quantity.POWER, False, (table | {"min_kw": table.get("min_kw", 0.0)})[key], context
                )
                for key in cls.uncertain
            )
            if "preferred_kw" in forecast:
                low = -np.inf if "min_kw" in forecast else least
                high = np.inf if "max_kw" in forecast else most
                table["preferred_kw"] = preferred = np.clip(preferred, low, high)
            energy_kwh = table.get("energy_kwh")
            shape = (
                preferred
                if energy_kwh is None
                else preferred * energy_kwh / (context.day.slot_hours * preferred.sum() or 1.0)
            )
            if "min_kw" in forecast:
                table["min_kw"] = np.minimum(
                    least, shape if "max_kw" in forecast else np.minimum(shape, most)
                )
            if "max_kw" in forecast:
                table["max_kw"] = np.maximum(
                    most, shape if "min_kw" in forecast else np.maximum(shape, least)
                )

    def starting_at(self, level: float, day: Day) -> Self:
        owing = self.model_copy()
        owing._owed_kwh = level
        return owing

    def device(self, day: Day, schedule: list[float] | None, expected: Self | None) -> Device:
        """A plan moves load away from its preferred shape, and the same moves apply to the real one."""
        if schedule is not None and expected is not None:
            wanted_kw = np.array(schedule) + (self.preferred_kw - expected.preferred_kw) * (
                self.energy_kwh is None
            )
        else:
            shape = self.preferred_kw if self.preferred_kw.any() else np.ones(day.slots)
            wanted_kw = shape * self.needed_kwh(day) / (day.slot_hours * shape.sum())
        return _Flexible(self, wanted_kw, day.slot_hours, self._owed_kwh)


class _Flexible(Device):
    """What its limits cut off in one slot, it makes up in the next."""

    def __init__(self, load: FlexibleLoad, wanted_kw: Vector, hours: float, owed_kwh: float) -> None:
        super().__init__(len(wanted_kw))
        self._load, self._wanted_kw, self._hours, self._owed_kwh = load, wanted_kw, hours, owed_kwh

    def choose(self, slot: int, surplus_kw: float, buy_price: float) -> Choice:
        wanted_kw = self._wanted_kw[slot] + self._owed_kwh / self._hours
        return Choice(-self._load.max_kw[slot], -wanted_kw, -self._load.min_kw[slot])

    def run(self, slot: int, supply_kw: float) -> None:
        super().run(slot, supply_kw)
        self.levels[slot] = self._owed_kwh = self._owed_kwh + self._hours * (
            self._wanted_kw[slot] + supply_kw
        )
        self.cost += self._hours * self._load.discomfort * (supply_kw + self._load.preferred_kw[slot]) ** 2
