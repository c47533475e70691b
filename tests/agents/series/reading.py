"""Writing a small file and reading one day of it."""

import datetime as dt
from zoneinfo import ZoneInfo

from agents.series import FileSeries, Quantity, SeriesContext, resolve
from common.market.slots import Day

BERLIN = "Europe/Berlin"
DATE, SPRING, AUTUMN = "2025-06-17", "2025-03-30", "2025-10-26"


def moments(date=DATE, minutes=60, days=1, zone=BERLIN):
    """Every interval's local start and end, counted off in UTC."""
    clock = ZoneInfo(zone)
    first = dt.datetime.fromisoformat(date).replace(tzinfo=clock)
    at, last = first.astimezone(dt.UTC), (first + dt.timedelta(days=days)).astimezone(dt.UTC)
    step = dt.timedelta(minutes=minutes)
    return [
        ((at + n * step).astimezone(clock), (at + (n + 1) * step).astimezone(clock))
        for n in range((last - at) // step)
    ]


def pattern(count):
    """Values that differ from their neighbours and neither rise nor fall throughout."""
    return [(n * 37 % 101) / 4 + 1 for n in range(count)]


def table(header, row, date=DATE, minutes=60, days=1, zone=BERLIN):
    """`row` is formatted with the start `s`, the end `e`, the value `v` and the count `n`, from 1."""
    spans = moments(date, minutes, days, zone)
    rows = [
        row.format(s=start, e=end, v=value, n=n, t=int(start.timestamp()))
        for n, ((start, end), value) in enumerate(zip(spans, pattern(len(spans)), strict=True), 1)
    ]
    return "\n".join(([header] if header else []) + rows) + "\n"


class Reader:
    def __init__(self, folder):
        self.folder, self.warnings, self.files = folder, [], 0

    def context(self, date=DATE, minutes=60, zone=BERLIN, currency="EUR"):
        day = Day(dt.date.fromisoformat(date), zone, minutes)
        return SeriesContext(day, self.folder, currency, self.warnings.append)

    def __call__(
        self, content, date=DATE, minutes=60, zone=BERLIN, quantity=Quantity.POWER, currency="EUR", **keys
    ):
        # A new name each time, since a file's times may be too coarse to show a rewrite.
        self.files += 1
        path = self.folder / f"export{self.files}.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        context = self.context(date, minutes, zone, currency)
        return resolve(FileSeries(file=path.name, **keys), quantity, context).tolist()
