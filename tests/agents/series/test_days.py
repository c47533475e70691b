import pickle

import numpy as np
import pandas as pd
import pytest
from pydantic import TypeAdapter, ValidationError
from pytest import approx

from agents.series import FileSeries, Quantity, Series, resolve
from common.errors import InputError
from tests.agents.series.reading import AUTUMN, BERLIN, DATE, SPRING, pattern, table

DAY = pattern(24)
ROW = "{s:%Y-%m-%d %H:%M},{v}"
validate = TypeAdapter(Series).validate_python


def with_line(text, number, line):
    lines = text.splitlines()
    lines[number - 1 : number] = [] if line is None else [line]
    return "\n".join(lines)


def test_finer_data_is_averaged_and_coarser_data_is_held(read):
    quarters = np.reshape(pattern(96), (24, 4))
    assert read(table("time,kW", ROW, minutes=15)) == approx(quarters.mean(axis=1))
    assert read(table("time,kWh", ROW, minutes=15)) == approx(quarters.sum(axis=1))
    assert read(table("time,kWh", ROW), minutes=15) == approx(np.repeat(DAY, 4))
    assert sum(read(table("time,kWh", ROW, minutes=10), minutes=15)) / 4 == approx(sum(pattern(144)))


def test_a_file_may_change_its_step(read):
    text = table("time,kWh", ROW, "2025-06-16") + table("", ROW, minutes=15)
    assert read(text, "2025-06-16") == DAY
    assert read(text, minutes=15) == [4 * v for v in pattern(96)]


def test_daily_and_monthly_rows_last_as_long_as_the_calendar_says(read):
    assert read("date,kWh\n2025-10-25,24\n2025-10-26,50\n", AUTUMN) == approx([2] * 25)
    assert read("date,kW\n2025-05-01,1\n2025-06-01,2\n") == [2] * 24
    assert read("from,to,kW\n2025-06-01,2025-06-17,1\n2025-06-18,2025-06-30,2\n") == [1] * 24


def test_a_file_of_another_year_is_refused_with_its_span(read):
    with pytest.raises(InputError, match="2024-06-17 00:00 to 2024-06-19 00:00"):
        read(table("time,kW", ROW, "2024-06-17", days=2))


def test_a_file_that_stops_early_is_refused_even_when_gaps_may_be_filled(read):
    with pytest.raises(InputError, match=r"to 2025-06-17 23:00.*slot at 23:00"):
        read(with_line(table("time,kW", ROW), 25, None), fill_gaps_minutes=120)


@pytest.mark.parametrize("cell", ["", "n/e", "NaN", "inf", "-", "#N/A", "about 3", "1_0", "1.2.3"])
@pytest.mark.parametrize("line", [2, 7, 25])
def test_a_cell_that_is_no_number_is_refused_with_its_line(read, cell, line):
    text = with_line(table("time,kW", ROW), line, f"{DATE} {line - 2:02}:00,{cell}")
    with pytest.raises(InputError, match=rf"slot at {line - 2:02}:00.*line {line} .*fill_gaps_minutes"):
        read(text)


@pytest.mark.parametrize("line", [None, f"{DATE} 05:00,n/e", "2025-06-77 05:00,3"])
def test_a_short_gap_is_filled_only_on_request(read, line):
    text = with_line(table("time,kW", ROW), 7, line)
    with pytest.raises(InputError, match=r"05:00.*line [67]"):
        read(text, fill_gaps_minutes=59)
    assert read(text, fill_gaps_minutes=60) == approx([*DAY[:5], (DAY[4] + DAY[6]) / 2, *DAY[6:]])
    assert "filled at 05:00" in read.warnings[0]


def test_a_missing_autumn_hour_is_a_gap(read):
    with pytest.raises(InputError, match=r"02:00 \(after the clocks go back\)"):
        read(with_line(table("time,kWh", ROW, AUTUMN), 5, None), AUTUMN)


@pytest.mark.parametrize(
    "line",
    [
        None,
        "2025-06-16 05:00,",
        "2025-06-16 04:00,9",
        "junk",
        '2025-06-16 05:00,"3',
        "2025-06-16 05:00,1,5",
        "2052-06-16 05:00,1",
    ],
)
@pytest.mark.parametrize("number", [2, 7])
def test_a_fault_on_another_day_does_not_stop_this_one(read, line, number):
    text = with_line(table("time,load (W)", ROW, "2025-06-16", days=2), number, line)
    assert read(text) == approx([v / 1000 for v in pattern(48)[24:]])


def test_a_repeated_row_is_harmless_but_a_second_value_is_refused(read):
    text = table("time,kWh", ROW)
    assert read(text + text) == DAY
    with pytest.raises(InputError, match="line 7 and line 26"):
        read(text + f"{DATE} 05:00,99\n", fill_gaps_minutes=120)


def test_a_logger_that_writes_on_change_is_weighted_by_time(read):
    seconds = np.cumsum([0, *([170, 1130, 410, 1890] * 25)])
    rows = [f"{1750111200 + at},{[0, 0, 0, 3600][n % 4]}" for n, at in enumerate(seconds)]
    assert read("\n".join(["time,kW", *rows])) == approx([1890] * 24)


def test_sensors_that_log_at_their_own_times_are_not_mixed(read):
    rows = [
        f"{name},{1750111200 + n * 900 + n * n * k % 97},{k}"
        for k, name in [(1, "a"), (2, "b")]
        for n in range(99)
    ]
    text = "\n".join(["entity,time,kW", *rows])
    with pytest.raises(InputError, match=r"where = \{ entity"):
        read(text)
    assert read(text, where={"entity": "b"}) == approx([2] * 24)


def counter(name="kWh", **changes):
    readings = (5000 + np.cumsum([0, *DAY])).tolist()
    rows = [f"{1750111200 + 3600 * n},{changes.get(f'h{n}', reading)}" for n, reading in enumerate(readings)]
    return "\n".join([f"time,{name}", *rows])


def test_a_counter_is_never_taken_for_energy_per_row(read):
    with pytest.raises(InputError, match="cumulative = true"):
        read(counter())
    with pytest.raises(InputError, match="unit"):
        read(counter("state"))
    assert read(counter(), cumulative=True) == read(counter("Zählerstand [kWh]")) == approx(DAY)
    assert read(counter(), cumulative=False)[0] == 5000


@pytest.mark.parametrize("reading", [0, 99999, "unavailable"])
def test_a_stray_counter_reading_is_refused_or_bridged_with_its_energy(read, reading):
    with pytest.raises(InputError, match=r"line [78]"):
        read(counter(h5=reading), cumulative=True)
    bridged = [*DAY[:4], *[(DAY[4] + DAY[5]) / 2] * 2, *DAY[6:]]
    assert read(counter(h5=reading), cumulative=True, fill_gaps_minutes=120) == approx(bridged)


def test_a_counter_that_is_reset_is_refused(read):
    with pytest.raises(InputError, match="line 26 the counter falls"):
        read(counter(h24=3), cumulative=True)


def test_a_file_that_changes_is_read_again(read):
    series, path = FileSeries(file="load.csv"), read.folder / "load.csv"
    for value in (1, 25):
        path.write_text(table("time,kW", f"{{s:%Y-%m-%d %H:%M}},{value}"))
        values = resolve(series, Quantity.POWER, read.context())
        assert values.tolist() == [value] * 24
        values[:] = 0
        assert resolve(series, Quantity.POWER, read.context())[0] == value


def test_a_missing_file_is_named(read):
    with pytest.raises(InputError, match=r"gone.csv: there is no such file"):
        resolve(FileSeries(file="gone.csv"), Quantity.POWER, read.context())


def test_24_values_follow_the_clock_through_its_changes(read):
    hours = validate(np.arange(24))
    assert resolve(hours, Quantity.POWER, read.context(SPRING)).tolist() == [0, 1, *range(3, 24)]
    assert resolve(hours, Quantity.POWER, read.context(AUTUMN)).tolist() == [0, 1, 2, *range(2, 24)]
    assert resolve(validate(3), Quantity.POWER, read.context(AUTUMN, 15)).tolist() == [3] * 100
    with pytest.raises(InputError, match=r"97 values.*100 slots"):
        resolve(validate([1] * 97), Quantity.POWER, read.context(AUTUMN, 15))


@pytest.mark.parametrize("naive", [False, True])
def test_a_pandas_series_is_resampled_like_a_file(read, naive):
    index = pd.date_range(AUTUMN, periods=100, freq="15min", tz=BERLIN)
    series = pd.Series(pattern(100), index.tz_localize(None) if naive else index)
    samples = pickle.loads(pickle.dumps(validate(series)))
    hourly = np.reshape(pattern(100), (25, 4)).mean(axis=1)
    assert resolve(samples, Quantity.POWER, read.context(AUTUMN)) == approx(hourly)
    series.iloc[1] = np.nan
    with pytest.raises(InputError, match="00:15 has no finite value"):
        resolve(validate(series), Quantity.POWER, read.context(AUTUMN))


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (True, "not a series"),
        ("load.csv", "not a series"),
        (float("nan"), "not a finite number"),
        (10**400, "not a finite number"),
        ([], "empty"),
        ([1, "2"], "value 2 of the list"),
        ({"file": "a", "colunm": "b"}, "did you mean 'column'"),
        ({"column": "b"}, "needs a file"),
        ({"file": "a", "stamp": "middle"}, "'start' or 'end'"),
        ({"file": "a", "scale": "2"}, "scale is '2'"),
        ({"file": "a", "timezone": "Europe/Berln"}, "Europe/Berlin"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_mistake_gives_one_clear_error(value, message):
    with pytest.raises(ValidationError, match=message) as caught:
        validate(value)
    assert caught.value.error_count() == 1
