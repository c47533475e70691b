"""Where a chart's ticks go, and what they say."""

import datetime as dt
import math
from collections.abc import Sequence
from dataclasses import dataclass

from gridpact.report.wording import money

_CHARACTERS_ACROSS = (64, 38)  # that fit under a wide chart, and under a narrow one


@dataclass(frozen=True)
class Tick:
    at: float  # in cells from the left
    label: str
    minor: bool = False  # left out of a narrow chart


@dataclass(frozen=True)
class Axis:
    """A horizontal axis of equal cells, one for each value of a series."""

    cells: Sequence[str]  # their names
    ticks: Sequence[Tick]
    title: str = ""
    continuous: bool = False  # ticks mark the edges of cells, and bars touch


def category_axis(labels: Sequence[str], title: str = "") -> Axis:
    """Months, days or bins. It shows as many of the labels as fit."""
    needed = len(labels) * (max(map(len, labels), default=0) + 1.5)
    wide = max(1, math.ceil(needed / _CHARACTERS_ACROSS[0]))
    narrow = wide * max(1, math.ceil(needed / _CHARACTERS_ACROSS[1] / wide))
    ticks = [Tick(at + 0.5, labels[at], at % narrow > 0) for at in range(0, len(labels), wide)]
    return Axis(labels, ticks, title)


def round_axis(rounds: int) -> Axis:
    every = next(
        step * 10**power for power in range(7) for step in (1, 2, 5) if rounds <= 8 * step * 10**power
    )
    ticks = [Tick(number - 0.5, str(number)) for number in sorted({1, *range(every, rounds + 1, every)})]
    return Axis([str(number + 1) for number in range(rounds)], ticks, "trading round")


def time_axis(slots: Sequence[str]) -> Axis:
    """A day's slots, from their ISO starts. Ticks follow the clock, so a 23-hour day has a short gap."""
    starts = [dt.datetime.fromisoformat(slot) for slot in slots]
    clock = [f"{start:%H:%M}" for start in starts]
    ticks = [
        Tick(at, clock[at], start.hour % 6 > 0)
        for at, start in enumerate(starts)
        if start.minute == 0 and start.hour % 3 == 0 and clock[at] not in clock[:at]
    ]
    cells = [f"{time} (second time)" if time in clock[:at] else time for at, time in enumerate(clock)]
    return Axis(cells, [*ticks, Tick(len(slots), "24:00")], continuous=True)


@dataclass(frozen=True)
class Scale:
    """A vertical axis. On a logarithmic one, `low` and `high` are exponents."""

    low: float
    high: float
    ticks: Sequence[tuple[float, str]]

    def percent(self, value: float) -> float:
        """From the top."""
        return 100 * (self.high - value) / (self.high - self.low)


def linear_scale(low: float, high: float) -> Scale:
    # A solver's last digits must neither add a step to the axis nor be blown up to fill it.
    if high - low < max(1e-4, 1e-6 * abs(high)):
        low, high = (0.0, 1.0) if abs(high) < 1e-4 else (low - abs(low) / 20, high + abs(high) / 20)
    rough = (high - low) / 5
    exponent = math.floor(math.log10(rough))
    step = next(each * 10.0**exponent for each in (1, 2, 5, 10) if each * 10.0**exponent >= rough * 0.999)
    first, last = math.floor(low / step + 0.01), math.ceil(high / step - 0.01)
    decimals = max(0, -math.floor(math.log10(step) + 1e-9))
    return Scale(
        first * step, last * step, [(n * step, money(n * step, decimals)) for n in range(first, last + 1)]
    )


def log_scale(low: float, high: float) -> Scale:
    first, last = math.floor(low), max(math.ceil(high), math.floor(low) + 1)
    stride = math.ceil((last - first) / 6)
    ticks = [
        (float(n), money(10.0**n, max(0, -n)) if abs(n) <= 5 else f"1e{n}")
        for n in range(last, first - 1, -stride)
    ]
    return Scale(first, last, ticks)
