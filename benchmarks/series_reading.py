"""How long series take to read: `python benchmarks/series_reading.py [YEARS_OF_FIVE_MINUTES ...]`."""

import datetime as dt
import json
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl

from agents.series import FileSeries, Quantity, SeriesContext, resolve
from common.market.slots import Day

ZONE = "Europe/Berlin"
Rows = list[tuple[dt.datetime, dt.datetime, float]]


def rows(years: int, minutes: int) -> Rows:
    first, count = dt.datetime(2015, 12, 31, 23, tzinfo=dt.UTC), years * 366 * 1440 // minutes
    edges = [(first + dt.timedelta(minutes=n * minutes)).astimezone(ZoneInfo(ZONE)) for n in range(count + 1)]
    return list(zip(edges, edges[1:], np.random.default_rng(0).random(count).round(4).tolist(), strict=False))


def iso_csv(path: Path, data: Rows) -> None:
    lines = (f"{start.isoformat()},{value:.4f}{',0.1234' * 7}\n" for start, _, value in data)
    path.write_text("start,value,a,b,c,d,e,f,g\n" + "".join(lines))


def quoted_csv(path: Path, data: Rows) -> None:
    lines = (f'"{start:%d.%m.%Y %H:%M} - {end:%d.%m.%Y %H:%M}";"{1000 * v:.1f}"\n' for start, end, v in data)
    path.write_text(
        '"MTU";"value"\n' + "".join(line.replace(".", ",").replace(",", ".", 4) for line in lines)
    )


def records(path: Path, data: Rows) -> None:
    path.write_text(json.dumps([{"start": start.isoformat(), "value": value} for start, _, value in data]))


def green_button(path: Path, data: Rows) -> None:
    readings = (
        f"<IntervalReading><timePeriod><duration>900</duration><start>{start.timestamp():.0f}</start>"
        f"</timePeriod><value>{1000 * value:.0f}</value></IntervalReading>"
        for start, _, value in data
    )
    path.write_text(f"<feed><ReadingType><uom>72</uom></ReadingType>{''.join(readings)}</feed>")


def workbook(path: Path, data: Rows) -> None:
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    for row in [("start", "value"), *((start.replace(tzinfo=None), value) for start, _, value in data)]:
        sheet.append(row)
    book.save(path)


def measure(name: str, write: Callable[[Path, Rows], None], data: Rows, folder: Path) -> None:
    path = folder / "series"
    write(path, data)
    context = SeriesContext(Day(dt.date(2016, 10, 30), ZONE, 15), folder, None, print)

    def seconds() -> float:
        start = time.process_time()
        resolve(FileSeries(file=path.name, column="value"), Quantity.POWER, context)
        return time.process_time() - start

    fresh = []
    for attempt in range(3):
        path = path.rename(folder / f"{name} {attempt}")  # a new name, so that it is not in the cache
        fresh.append(seconds())
    cached = np.median([seconds() for _ in range(200)])
    size = path.stat().st_size / 1e6
    times = f"{1000 * np.median(fresh):8.0f} ms, again {1000 * cached:.2f} ms"
    print(f"{name:32}{len(data):>10,} rows{size:7.1f} MB{times}")
    path.unlink()


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        year = rows(1, 15)
        for write in (iso_csv, quoted_csv, records, green_button, workbook):
            measure(f"{write.__name__}, quarter-hours", write, year, Path(folder))
        for years in map(int, sys.argv[1:] or ["1", "10"]):
            measure("iso_csv, five minutes", iso_csv, rows(years, 5), Path(folder))


if __name__ == "__main__":
    main()
