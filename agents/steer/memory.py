"""What steering has learnt from the past days, and what it must not forget within one."""

import base64
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from common.errors import InputError
from common.market.slots import Vector

FORMAT = 1
PAST_DAYS = 14  # whole weeks, and short enough to follow the seasons
_STORED = np.dtype("<f4")


@dataclass
class Memory:
    """Its tables hold the latest values for each slot of the clock, oldest first, and NaN for none."""

    # What a kWh was worth to the site: 0 at that slot's sell price, and 1 at its buy price.
    places: Vector = field(default_factory=lambda: np.empty((PAST_DAYS, 0)))
    rest_kw_per_kwh: Vector = field(default_factory=lambda: np.empty((PAST_DAYS, 0)))
    # The slot that is under way or has just ended, by its start; and its mean flow without the batteries.
    slot_start: float = 0.0
    rest_kw: float = 0.0
    date: str = ""
    used_kwh: dict[str, float] = field(default_factory=dict)  # on that date, by flexible load
    peak_kw: float = 0.0  # the highest mean inflow of a slot in that date's month

    def turn_to(self, date: str, slots_a_day: int) -> None:
        if self.places.shape[1] != slots_a_day:
            self.places, self.rest_kw_per_kwh = np.full((2, PAST_DAYS, slots_a_day), np.nan)
        if date != self.date:
            self.peak_kw *= date.rpartition("-")[0] == self.date.rpartition("-")[0]
            self.date, self.used_kwh = date, {}

    def dump(self) -> dict[str, Any]:
        tables = np.array([self.places, self.rest_kw_per_kwh], _STORED)
        return {
            "format": FORMAT,
            "tables": base64.b64encode(tables.tobytes()).decode(),
            "slot_start": self.slot_start,
            "rest_kw": self.rest_kw,
            "date": self.date,
            "used_kwh": dict(self.used_kwh),
            "peak_kw": self.peak_kw,
        }

    @staticmethod
    def load(stored: Mapping[str, Any]) -> "Memory":
        try:
            if stored["format"] != FORMAT:
                raise InputError(f"the steering's memory has format {stored['format']!r}; upgrade gridpact")
            tables = np.frombuffer(base64.b64decode(stored["tables"], validate=True), _STORED)
            places, rest_kw_per_kwh = tables.astype(float).reshape(
                2, PAST_DAYS, len(tables) // (2 * PAST_DAYS)
            )
            return Memory(
                places,
                rest_kw_per_kwh,
                float(stored["slot_start"]),
                float(stored["rest_kw"]),
                str(stored["date"]),
                {label: float(kwh) for label, kwh in stored["used_kwh"].items()},
                float(stored["peak_kw"]),
            )
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"the steering's memory is damaged: {error!r}") from None


def note(table: Vector, clock_slot: int, value: float) -> None:
    table[:-1, clock_slot] = table[1:, clock_slot]
    table[-1, clock_slot] = value


def scenarios(table: Vector, clock_slots: Any, guess: Vector) -> Vector:
    """A row a past day over these slots. A slot repeats what values it has, or else is guessed."""
    known = np.isfinite(table).sum(axis=0)
    rows = PAST_DAYS - 1 - np.arange(max(known.max(), 1))[:, None] % np.maximum(known, 1)
    past = np.take_along_axis(table, rows, axis=0)[:, clock_slots]
    return np.where(np.isfinite(past), past, guess)
