"""Dates from their fields: which of day and month comes first, and what to do without a year."""

import numpy as np

from agents.series.formats.grid import Integers
from agents.series.times.stamps import ABSENT, Stamps, civil_days
from common.errors import InputError

_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


def days_of(stamps: Stamps, order: str) -> Integers:
    """Days since 1970, or ABSENT. Dates with no year go into 2001, or into 2000 if they need 29 February."""
    year, month, day = stamps.year, stamps.month, stamps.day
    if order == "mdy":
        month, day = np.where(stamps.open, day, month), np.where(stamps.open, month, day)
    elif order == "ymd":
        short = stamps.open & (year >= 10_000)
        year, day = np.where(short, day + 10_000, year), np.where(short, year - 10_000, day)
    if year.max(initial=0) >= 10_000:
        year = np.where(year >= 10_000, (year - 10_070) % 100 + 1970, year)
    if not year.any():
        year = year + (2000 if ((month == 2) & (day == 29)).any() else 2001)
    return civil_days(year, month, day)


def date_order(columns: list[Stamps], example: str) -> str:
    """The order in which the columns' dates make sense, if only one does."""
    columns = [stamps for stamps in columns if stamps.open.any()]
    if not columns:
        return "dmy"
    dotted = all(stamps.marks == {"."} for stamps in columns)
    short = any((stamps.year >= 10_000).any() for stamps in columns)
    orders = ["dmy", "mdy"] + ["ymd"] * (short and not dotted)
    days = {order: np.concatenate([days_of(stamps, order) for stamps in columns]) for order in orders}
    valid = {order: np.count_nonzero(days[order] != ABSENT) for order in orders}
    orders = [order for order in orders if valid[order] == max(valid.values())]
    if all(np.array_equal(days[order], days[orders[0]]) for order in orders):
        return orders[0]
    # Rows that run on through midnight go to the next day, not to the next month.
    calendars = {order: np.unique(days[order][days[order] != ABSENT]) for order in orders}
    running = [
        order
        for order, calendar in calendars.items()
        if len(calendar) > 1
        and np.mean(np.diff(calendar) == 1) > 0.8
        and (valid[order] > 2 * len(columns) * len(calendar) or len(calendar) > 12)
    ]
    if len(running) == 1:
        return running[0]
    if dotted:
        return "dmy"  # nobody writes the month first with dots
    choices = " or ".join(f'date_order = "{order}" ({_ORDERS[order]})' for order in orders)
    raise InputError(f"dates such as {example!r} can be read in more than one way; set {choices}")
