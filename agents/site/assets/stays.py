"""The windows in which a vehicle is plugged in."""

import datetime as dt
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, get_args

from pydantic import PlainValidator, model_validator

from common.system.tomlfile import NonNegative, Table

Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
WEEK = get_args(Weekday)


def _clock_time(value: object) -> dt.time:
    if isinstance(value, dt.time) and value.tzinfo is None:
        return value
    if isinstance(value, str) and (
        match := re.fullmatch(r"([01]?\d|2[0-3]|24(?=:00)):([0-5]\d)(:00)?", value)
    ):
        return dt.time(int(match[1]) % 24, int(match[2]))
    raise ValueError(f'{value!r:.40} is not a local time; write it as "07:30"')


class Stay(Table):
    """Without a `depart_day`, it ends the next day unless `depart` is later on the clock than `arrive`."""

    arrive: Annotated[dt.time, PlainValidator(_clock_time)]
    depart: Annotated[dt.time, PlainValidator(_clock_time)]
    arrival_kwh: NonNegative
    departure_kwh: NonNegative
    midnight_kwh: NonNegative | None = None
    days: tuple[Weekday, ...] = WEEK  # of arrival
    depart_day: Weekday | None = None

    @model_validator(mode="before")
    @classmethod
    def _end_of_a_day_is_the_next(cls, table: Any) -> Any:
        if (
            isinstance(table, Mapping)
            and str(table.get("depart")).startswith("24:")
            and table.get("depart_day") in WEEK
        ):
            return {**table, "depart_day": WEEK[(WEEK.index(table["depart_day"]) + 1) % len(WEEK)]}
        return table

    def nights(self, arrival_day: str) -> int:
        """How many dates later it departs."""
        is_later = self.depart > self.arrive
        if self.depart_day is None:
            return int(not is_later)
        return (WEEK.index(self.depart_day) - WEEK.index(arrival_day)) % len(WEEK) or len(WEEK) * (
            not is_later
        )

    @property
    def passes_midnight(self) -> bool:
        return any(self.nights(each) > (self.depart == dt.time()) for each in self.days or WEEK)
