"""How well tomorrow is forecast at a 14:00 gate, against the mean of the last 14 days known by then."""

import argparse
import datetime as dt
import time
from pathlib import Path

import numpy as np
from measuring import SHARED, require

from agents.forecast.series import BAND_SPREADS, Subject
from agents.series import FileSeries, Quantity, SeriesContext
from common.market.slots import Day

GATE_HOURS = 10  # before the day
# File, its first columns or None for all, zone, slot minutes, first day, and whether it follows a routine.
SETS = {
    "17 homes' loads": ("load_citylearn_17homes_hourly.csv", None, "Etc/GMT+8", 60, "2016-08-29", True),
    "17 homes' PV": ("pv_citylearn_17homes_hourly.csv", None, "Etc/GMT+8", 60, "2016-08-29", False),
    "2 businesses' loads": ("aew_2019_load_kw.csv", None, "Europe/Zurich", 15, "2019-01-29", True),
    "2 businesses' PV": ("aew_2019_pv_kw.csv", None, "Europe/Zurich", 15, "2019-01-29", False),
    "SimBench loads": ("load_simbench_2016_hourly.csv", 12, "Europe/Berlin", 60, "2016-01-29", True),
    "SimBench wind": ("wind_simbench_2016_hourly.csv", 4, "Europe/Berlin", 60, "2016-01-29", False),
}


def measure(path: Path, most: int | None, days: list[Day], routine: bool) -> tuple[np.ndarray, float]:
    """Actual, forecast, spread and 14-day mean, each with a row a series; and the seconds a forecast."""
    with path.open() as file:
        names = file.readline().strip().split(",")[1:][:most]
    subjects = [
        Subject(FileSeries(file=path.name, column=name, unit="kW"), Quantity.POWER, routine) for name in names
    ]
    found, seconds = [], 0.0
    for day in days:
        context, rows = SeriesContext(day, path.parent, None, lambda _: None), []
        for subject in subjects:
            actual, began = subject.recorded(context, day.edges), time.process_time()
            forecast = subject.forecast(context, day.edges[0] - 3600 * GATE_HOURS)
            seconds += time.process_time() - began
            rows.append([actual, forecast.values, forecast.spread, forecast.fortnight_mean])
        found.append(np.array(rows).swapaxes(0, 1))
    return np.concatenate(found, axis=2), seconds / len(days) / len(subjects)


def error(actual: np.ndarray, forecast: np.ndarray) -> float:
    return float(np.mean(np.sqrt(np.mean((actual - forecast) ** 2, axis=-1)) / actual.mean(axis=-1)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=SHARED / "data")
    parser.add_argument("--every", type=int, default=1, help="use every nth day")
    options = parser.parse_args()
    print("| Series | Each: gridpact | 14-day mean | Their sum: gridpact | 14-day mean | In the band | ms |")
    for title, (file, most, zone, minutes, first, routine) in SETS.items():
        dates = (dt.date.fromisoformat(first) + dt.timedelta(n) for n in range(0, 336, options.every))
        days = [Day(date, zone, minutes) for date in dates]
        require(options.data / file)
        (actual, forecast, spread, mean), seconds = measure(options.data / file, most, days, routine)
        errors = [
            error(each(actual), each(other)) for each in (np.asarray, sum) for other in (forecast, mean)
        ]
        shares = " | ".join(f"{share:.1%}" for share in errors)
        inside = (np.abs(actual - forecast) <= BAND_SPREADS * spread)[spread > 0].mean()
        print(f"| {title} | {shares} | {inside:.0%} | {1000 * seconds:.1f} |")


if __name__ == "__main__":
    main()
