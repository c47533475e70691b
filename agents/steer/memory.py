"""What steering has learnt from the past days, and what it must not forget within one."""

import base64
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agents.site.peaks import higher
from common.errors import InputError
from common.market.slots import Day, Vector

FORMAT = 1
PAST_DAYS = 14  # whole weeks, and short enough to follow the seasons
_MINUTES_A_DAY = 24 * 60
_STORED = np.dtype("<f4")


@dataclass
class _Slot:
    """The one that is under way, with its means so far."""

    start: float = 0.0
    ticks: float = 0.0
    rest_kw: float = 0.0  # the net inflow, without what batteries and curtailment took up
    meter_kw: float = 0.0


@dataclass
class Memory:
    """Its tables hold the latest values for each slot of the clock, oldest first, and NaN for none."""

    # What a kWh was worth to the site: 0 at that slot's sell price, and 1 at its buy price.
    places: Vector = field(default_factory=lambda: np.empty((PAST_DAYS, 0)))
    rest_kw_per_kwh: Vector = field(default_factory=lambda: np.empty((PAST_DAYS, 0)))
    slot: _Slot = field(default_factory=_Slot)
    date: str = ""
    used_kwh: dict[str, float] = field(default_factory=dict)  # on that date, by flexible load
    peak_kw: float = 0.0  # the highest mean inflow of a slot in that date's month
    window_peaks_kw: dict[str, float] = field(default_factory=dict)  # the same, where a charge has windows
    window: str = ""  # that the slot under way lies in

    def turn_to(self, day: Day) -> None:
        if self.places.shape[1] != (slots := _MINUTES_A_DAY // day.slot_minutes):
            self.places, self.rest_kw_per_kwh = np.full((2, PAST_DAYS, slots), np.nan)
        if not self.date.startswith(f"{day.date:%Y-%m}"):
            self.peak_kw = self.slot.meter_kw = 0.0
            self.window_peaks_kw = {}
        if self.date != day.date.isoformat():
            self.date, self.used_kwh = day.date.isoformat(), {}

    def enter(self, start: float, slot_seconds: float, window: str = "") -> float | None:
        """On entering a slot, it returns `rest_kw` of the one before, if it was there."""
        before = self.slot
        if before.start == start:
            return None
        if self.window:
            self.window_peaks_kw = higher(self.window_peaks_kw, {self.window: before.meter_kw})
        self.slot, self.peak_kw, self.window = _Slot(start), max(self.peak_kw, before.meter_kw), window
        return before.rest_kw if before.ticks and before.start == start - slot_seconds else None

    def record(self, clock_slot: int, place: float, rest_kw: float, meter_kw: float) -> None:
        """Of one tick."""
        slot = self.slot
        if not slot.ticks:
            _push(self.places, clock_slot, place)
        slot.ticks += 1
        self.places[-1, clock_slot] += (place - self.places[-1, clock_slot]) / slot.ticks
        slot.rest_kw += (rest_kw - slot.rest_kw) / slot.ticks
        slot.meter_kw += (meter_kw - slot.meter_kw) / slot.ticks

    def record_need(self, clock_slot: int, rest_kw_per_kwh: float) -> None:
        _push(self.rest_kw_per_kwh, clock_slot, rest_kw_per_kwh)

    def count(self, label: str, kwh: float) -> None:
        self.used_kwh[label] = self.used_kwh.get(label, 0.0) + kwh

    def dump(self) -> dict[str, Any]:
        tables = np.array([self.places, self.rest_kw_per_kwh], _STORED)
        return {
            "format": FORMAT,
            "tables": base64.b64encode(tables.tobytes()).decode(),
            "slot": asdict(self.slot),
            "date": self.date,
            "used_kwh": dict(self.used_kwh),
            "peak_kw": self.peak_kw,
            "window_peaks_kw": dict(self.window_peaks_kw),
            "window": self.window,
        }

    @staticmethod
    def load(stored: Mapping[str, Any]) -> "Memory":
        try:
            if stored["format"] != FORMAT:
                raise InputError(f"the steering's memory has format {stored['format']!r}; upgrade gridpact")
            tables = np.frombuffer(base64.b64decode(stored["tables"], validate=True), _STORED).astype(float)
            places, rest_kw_per_kwh = tables.reshape(2, PAST_DAYS, len(tables) // (2 * PAST_DAYS))
            return Memory(
                places,
                rest_kw_per_kwh,
                _Slot(**{key: float(value) for key, value in stored["slot"].items()}),
                str(stored["date"]),
                {label: float(kwh) for label, kwh in stored["used_kwh"].items()},
                float(stored["peak_kw"]),
                {name: float(kw) for name, kw in stored.get("window_peaks_kw", {}).items()},
                str(stored.get("window", "")),
            )
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"the steering's memory is damaged: {error!r}") from None


def _push(table: Vector, clock_slot: int, value: float) -> None:
    table[:-1, clock_slot] = table[1:, clock_slot]
    table[-1, clock_slot] = value


def scenarios(table: Vector, clock_slots: NDArray[np.int64], guess: Vector) -> Vector:
    """A row a past day over these slots. A slot repeats what values it has, or else is guessed."""
    known = np.isfinite(table).sum(axis=0)
    rows = PAST_DAYS - 1 - np.arange(max(known.max(), 1))[:, None] % np.maximum(known, 1)
    past = np.take_along_axis(table, rows, axis=0)[:, clock_slots]
    return np.where(np.isfinite(past), past, guess)
