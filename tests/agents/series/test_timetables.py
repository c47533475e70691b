import datetime as dt
import tomllib
from dataclasses import replace

import pytest
from pydantic import TypeAdapter
from pytest import approx

from agents.series import Quantity, Series, recorded, resolve
from agents.series.spec import as_series
from common.errors import InputError
from gridpact.compose.sites import private_folders
from tests.agents.series.reading import AUTUMN, SPRING, pattern, table

NIGHT = [{"hours": "00:30-05:30", "value": 0.1}, {"value": 0.3}]
EVENING_FEE = [{"days": "Mon-Fri", "hours": "17:00-21:00", "value": 0.15}, {"value": 0.05}]
SPOT = table("time,EUR/kWh", "{s:%F %R},{v}", "2025-06-20")  # a Friday


def values(read, series, *day, **more):
    return resolve(as_series(series), Quantity.PRICE, read.context(*day, **more)).tolist()


@pytest.mark.parametrize("series", [NIGHT, [0.3] + [0.1] * 10 + [0.3] * 37])
@pytest.mark.parametrize("minutes", [15, 30])
@pytest.mark.parametrize(("date", "night_hours"), [("2026-03-29", 4), ("2026-06-10", 5), ("2026-10-25", 6)])
def test_a_night_rate_follows_the_clock_through_its_changes(read, series, minutes, date, night_hours):
    found = values(read, series, date, minutes, "Europe/London")
    assert sum(found) * minutes / 60 == approx(night_hours * 0.1 + 19 * 0.3)
    assert found.index(0.1) == 30 // minutes


def test_a_slot_in_which_the_rate_changes_gets_the_mean(read):
    assert values(read, NIGHT)[:7] == approx([0.2, 0.1, 0.1, 0.1, 0.1, 0.2, 0.3])


def test_a_list_finer_than_the_slots_is_refused(read):
    with pytest.raises(InputError, match=r"48 values.*24 slots"):
        values(read, [0.1] * 48)


@pytest.mark.parametrize(
    ("row", "date", "hours"),
    [
        ({"hours": "22:00-06:00"}, "2025-06-17", [0, 1, 2, 3, 4, 5, 22, 23]),
        ({"hours": ["7-9", "4pm to 6pm"]}, "2025-06-17", [7, 8, 16, 17]),
        ({"hours": "21:00–22:59, 11pm-12am"}, "2025-06-17", [21, 22, 23]),
        ({"hours": "02:00-03:00"}, AUTUMN, [2, 3]),
        ({"hours": "02:00-03:00"}, SPRING, []),
        ({"hours": "00:00-02:00", "timezone": "+01:00"}, "2025-06-17", [1, 2]),
        ({"hours": "23:00-24:00", "days": "Mon", "timezone": "UTC"}, "2025-06-17", [1]),
        ({"days": "weekends"}, "2025-06-21", range(24)),
        ({"days": "weekdays"}, "2025-06-21", []),
        ({"days": "Fri-Mon"}, "2025-06-16", range(24)),
        ({"days": "Fri-Mon"}, "2025-06-17", []),
        ({"dates": "Nov-Feb"}, "2028-02-29", range(24)),
        ({"dates": "Nov-Feb"}, "2028-03-01", []),
        ({"dates": "15 Oct - April 14"}, "2025-04-14", range(24)),
        ({"dates": "15 Oct - April 14"}, "2025-10-14", []),
        ({"dates": ["25 Dec", dt.date(2026, 4, 3)]}, "2026-04-03", range(24)),
        ({"dates": "2026-04-01 to 2026-09-30"}, "2027-05-01", []),
    ],
)
def test_a_row_applies_when_all_its_keys_hold(read, row, date, hours):
    found = values(read, [row | {"value": 1}, {"value": 0}], date)
    assert [slot for slot, value in enumerate(found) if value] == list(hours)
    assert set(found) <= {0, 1}


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([{"days": "Mon-Sat", "value": 1}], "no row applies at 00:00 on a Sunday"),
        ([{"dates": "Jan-Oct", "value": 1}, {"hours": "0-6", "value": 2}], "06:00 on a Monday around 1 Nov"),
        (NIGHT[::-1], "row 2 never applies"),
        ([{"hours": "25:00-26:00", "value": 1}], "row 1: hours has '25:00-26:00'"),
        ([{"hours": "07:00", "value": 1}], "hours has '07:00'"),
        ([{"days": [], "value": 1}], "days has"),
        ([{"dates": "04-05", "value": 1}], "dates has '04-05'"),
        ([{"dates": "31 Apr", "value": 1}], "dates has '31 Apr'"),
        ([{"months": "Jan", "value": 1}], "no key 'months'"),
        ([{"hours": "1-2"}], "needs a value"),
        ([NIGHT[0], 0.3], "row 2: every row"),
    ],
)
def test_a_faulty_timetable_is_refused_whatever_the_day(rows, message):
    with pytest.raises(ValueError, match=message):
        as_series(rows)


def test_a_tariff_that_has_run_out_is_refused_on_the_day(read):
    with pytest.raises(InputError, match="no row applies at 00:00 on 2025-06-17"):
        values(read, [{"dates": "2024-01-01 to 2024-12-31", "value": 1}])


@pytest.mark.parametrize("fee", [EVENING_FEE, [0.05] * 17 + [0.15] * 4 + [0.05] * 3])
def test_a_fee_is_added_to_a_scaled_spot_price(read, fee):
    (read.folder / "spot.csv").write_text(SPOT)
    series = {"file": "spot.csv", "scale": 1.25, "add": fee}
    right = [1.25 * spot + (0.15 if 17 <= hour < 21 else 0.05) for hour, spot in enumerate(pattern(24))]
    assert values(read, series, "2025-06-20") == approx(right)
    friday, later = read.context("2025-06-20").day, read.context("2025-06-23")
    assert recorded(as_series(series), Quantity.PRICE, later, friday.edges) == approx(right)
    assert as_series(TypeAdapter(Series).dump_python(as_series(series))) == as_series(series)


def test_a_fee_keeps_its_own_weekday_where_another_days_prices_stand_in(read):
    (read.folder / "spot.csv").write_text(SPOT)
    saturday = replace(read.context("2025-06-21"), stand_in=read.context("2025-06-20").day)
    found = resolve(as_series({"file": "spot.csv", "add": EVENING_FEE}), Quantity.PRICE, saturday)
    assert found == approx([spot + 0.05 for spot in pattern(24)])


def test_a_container_gets_the_files_inside_a_series(tmp_path):
    (tmp_path / "data").mkdir()
    for name in ("spot", "fee"):
        (tmp_path / "data" / f"{name}.csv").write_text(SPOT)
    (tmp_path / "a.toml").write_text(
        '[grid]\nbuy_price = { file = "data/spot.csv", add = [{ value = { file = "data/fee.csv" } }] }\n'
    )
    files = private_folders({"a": tmp_path / "a.toml"}, "Europe/Berlin")["a"]
    assert set(files) == {"site.toml", "spot.csv", "fee.csv"}
    price = tomllib.loads(files["site.toml"].decode())["grid"]["buy_price"]
    assert price == {"file": "spot.csv", "add": [{"value": {"file": "fee.csv"}}]}
