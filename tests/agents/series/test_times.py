import datetime as dt

import pytest
from pytest import approx

from common.errors import InputError
from tests.agents.series.reading import AUTUMN, DATE, SPRING, moments, pattern, table

DAY = pattern(24)
LAYOUTS = [
    ("time,kW", "{s:%Y-%m-%dT%H:%M:%S%z},{v}"),
    ("time,kW", "{s:%Y-%m-%d %H:%M:%S}.000,{v}"),
    ("time,kW", "{s:%Y/%m/%d %H:%M},{v}"),
    ("time,kW", "{s:%Y-%m-%d %H:%M %Z},{v}"),
    ("time,kW", "{s:%Y-%m-%d %H},{v}"),
    ("time,kW", "{s.month}/{s.day}/{s:%Y %I:%M %p},{v}"),
    ("time,kW", "{s:%m/%d/%y %I %p},{v}"),
    ("time,kW", "{s:%d-%b-%y %H:%M},{v}"),
    ("time;kW", "{s:%a, %d %b %Y %H:%M:%S %z};{v}"),
    ("time;kW", "{s:%A, %B %d, %Y %I:%M %p};{v}"),
    ("time;kW", "{s:%a %b %d %Y %H:%M:%S} GMT{s:%z} (Central European Time);{v}"),
    ("Zeit;kW", "{s:%d.%m.%Y, %H:%M} Uhr;{v}"),
    ("Aika;kW", "{s.day}.{s.month}.{s:%Y %H.%M};{v}"),
    ("日時,kW", "{s:%Y}年{s.month}月{s.day}日 {s.hour}:00,{v}"),
    ("time,kW", "{s:%Y%m%d%H%M},{v}"),
    ("time,kW", "{s:%Y%m%d%H},{v}"),
    ("time,kW", "{s:%Y%m%dT%H%M%S},{v}"),
    ("time,kW", "{t},{v}"),
    ("time,kW", "{s:%H:%M %d/%m/%Y},{v}"),
    ("Date,Revision date,Time,kW", "{s:%Y-%m-%d},2025-11-02 08:{n:02},{s:%H:%M},{v}"),
    ("", "{t}000,{v}"),
    ("kW,time", "{v},{t}000000000"),
    ("Date,Time,kW", "{s:%d/%m/%Y,%H:%M},{v}"),
    ("Time,Date,kW", "{s:%H:%M,%d/%m/%Y},{v}"),
    ("Date,Time,kW", "{s:%Y%m%d,%H%M},{v}"),
    ("Date,Time,kW", "{s:%Y-%m-%d} 00:00:00,{s:%H:%M},{v}"),
    ("Date,Heure,kW", "{s:%d/%m/%Y,%Hh%M},{v}"),
    ("Date,Time,Timezone,kW", "{s:%Y-%m-%d,%H:%M,%Z},{v}"),
    ("Datum;von;bis;kW", "{s:%d.%m.%Y;%H:%M};{e:%H:%M};{v}"),
    ("Datum;Von;Zeitzone von;Bis;Zeitzone bis;kW", "{s:%d.%m.%Y;%H:%M;%Z};{e:%H:%M;%Z};{v}"),
    ("Date,Hours,kW", "{s:%Y-%m-%d,%H} - {e:%H},{v}"),
    ("Date,Hours,kW", "{s:%Y-%m-%d,%H:%M}-{e:%H:%M},{v}"),
    ("MTU,kW", "{s:%d.%m.%Y %H:%M}-{e:%H:%M},{v}"),
    ("MTU,kW", "{s:%d.%m.%Y %H:%M} – {e:%d.%m.%Y %H:%M},{v}"),
    ("MTU,kW", "{s:%Y-%m-%dT%H:%M%z}/{e:%Y-%m-%dT%H:%M%z},{v}"),
    ("", "{s:%Y-%m-%d %H:%M},{e:%Y-%m-%d %H:%M},{v}"),
    ("valid_to,valid_from,kW", "{e:%Y-%m-%d %H:%M},{s:%Y-%m-%d %H:%M},{v}"),
    ("Interval end,kW", "{e:%Y-%m-%d %H:%M},{v}"),
    ("Year,Month,Day,Hour,Minute,kW", "{s.year},{s.month},{s.day},{s.hour},0,{v}"),
    ("Jahr;Monat;Tag;Stunde;kW", "{s:%Y;%b;%d;%H};{v}"),
    ("", "{s:%Y;%m;%d};{n};{v};"),
    ("Date,Hour Ending,kW", "{s:%m/%d/%Y},{n},{v}"),
    ("Date,Hour Ending,kW", "{s:%m/%d/%Y},HE{n:02},{v}"),
    ("Data;Ora;kW", "{s:%Y%m%d};{n};{v}"),
    ("Date,Hour,kW", "{s:%Y-%m-%d,%H},{v}"),
    ("Day,Slot,kW", "{s:%Y-%m-%d},{n},{v}"),
    ("created,time,kW", "2025-11-02 08:15,{s:%Y-%m-%d %H:%M},{v}"),
    (",time,kW", "{n},{s:%Y-%m-%d %H:%M},{v}"),
]


@pytest.mark.parametrize(("date", "hours"), [(DATE, 24), (SPRING, 23), (AUTUMN, 25)])
@pytest.mark.parametrize(("header", "row"), LAYOUTS)
def test_a_way_of_writing_times_reads_back_without_keys(read, header, row, date, hours):
    keys = {"date_order": "mdy"} if "%y %I" in row else {}
    assert read(table(header, row, date), date, **keys) == approx(pattern(hours))


@pytest.mark.parametrize(("date", "slots"), [(DATE, 96), (SPRING, 92), (AUTUMN, 100)])
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time,kW", "{s:%Y-%m-%d %H:%M},{v}"),
        ("end,kW", "{e:%Y-%m-%d %H:%M},{v}"),
        ("Date,Period,kW", "{s:%Y-%m-%d},{n},{v}"),
        ("Date,From,To,kW", "{s:%Y-%m-%d,%H:%M},{e:%H:%M},{v}"),
    ],
)
@pytest.mark.parametrize("newest_first", [False, True])
def test_quarter_hours_read_in_either_order(read, header, row, date, slots, newest_first):
    first, *rows = table(header, row, date, 15).splitlines()
    text = "\n".join([first, *(reversed(rows) if newest_first else rows)])
    assert read(text, date, 15) == approx(pattern(slots))


def test_an_interleaved_autumn_hour_is_taken_apart(read):
    header, *rows = table("time,kW", "{s:%Y-%m-%d %H:%M},{v}", AUTUMN, 15).splitlines()
    rows.sort(key=lambda row: row[:16])
    assert read("\n".join([header, *rows]), AUTUMN, 15) == approx(pattern(100))


@pytest.mark.parametrize(("date", "slots"), [(SPRING, 92), (AUTUMN, 100)])
def test_ends_labelled_by_the_clock_of_their_start_are_placed(read, date, slots):
    ends = [start.replace(tzinfo=None) + dt.timedelta(minutes=15) for start, _ in moments(date, 15)]
    text = "\n".join(f"{end},{value}" for end, value in zip(ends, pattern(slots), strict=True))
    assert read(text, date, 15, stamp="end") == approx(pattern(slots))


def test_a_midnight_that_closes_its_date_is_an_end(read):
    text = table("Date,Time,kW", "{s:%Y-%m-%d},{e:%H:%M},{v}", "2025-06-16", days=2)
    assert read(text) == pattern(48)[24:]


def test_hours_from_one_to_24_oclock_are_ends(read):
    assert read(table("Date,Time,kW", "{s:%Y-%m-%d},{n:02}:00,{v}")) == approx(DAY)


@pytest.mark.parametrize(
    ("date", "labels"),
    [
        (SPRING, [1, 2, *range(4, 25)]),
        (SPRING, [1, *range(3, 25)]),
        (AUTUMN, [1, 2, 3, 3, *range(4, 25)]),
        (AUTUMN, [1, 2, "3A", "3B", *range(4, 25)]),
        (AUTUMN, [1, 2, 3, 25, *range(4, 25)]),
    ],
)
def test_hour_numbers_may_skip_or_repeat_at_the_clock_change(read, date, labels):
    values = pattern(len(labels))
    rows = [f"{date},{label},{value}" for label, value in zip(labels, values, strict=True)]
    assert read("\n".join(["Date,HE,kW", *rows]), date) == approx(values)


def test_a_quarter_may_be_numbered_within_its_hour(read):
    rows = [f"06/17/2025,{n // 4 + 1},{n % 4 + 1},{value}" for n, value in enumerate(pattern(96))]
    text = "\n".join(["Delivery Date,Delivery Hour,Delivery Interval,kW", *rows])
    assert read(text, minutes=15) == approx(pattern(96))


def test_spreadsheet_serial_dates_are_local_times(read):
    # 45825 is 17 June 2025.
    rows = [f"{45825 + hour / 24:.5f},{value}" for hour, value in enumerate(DAY)]
    assert read("\n".join(["Date,kW", *rows])) == approx(DAY)


@pytest.mark.parametrize("month", ["Juni", "juin", "junio", "giugno", "jun."])
def test_months_have_names_in_other_languages(read, month):
    assert read(table("t;kW", f"17 {month} 2025 {{s:%H:%M}};{{v}}")) == approx(DAY)


def test_a_date_written_once_holds_for_the_rows_under_it(read):
    text = table("Date,Time,kW", ",{s:%H:%M},{v}").replace(",00:00", f"{DATE},00:00")
    assert read(text) == approx(DAY)


def test_a_date_that_reads_both_ways_is_refused_until_its_order_is_given(read):
    text = table("time,kW", "{s:%d/%m/%Y %H:%M},{v}", "2025-02-03")
    with pytest.raises(InputError, match=r"03/02/2025.*date_order"):
        read(text, "2025-02-03")
    assert read(text, "2025-02-03", date_order="dmy") == read(text, "2025-03-02", date_order="mdy") == DAY


@pytest.mark.parametrize("order", ["%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%y/%m/%d"])
def test_rows_that_run_through_midnight_settle_the_order(read, order):
    text = table("time,kW", f"{{s:{order} %H:%M}},{{v}}", "2025-02-03", days=3)
    assert read(text, "2025-02-04") == pattern(72)[24:48]


@pytest.mark.parametrize(
    ("header", "keys"),
    [
        ("time (UTC),kW", {}),
        ("datetime_utc,kW", {}),
        ("HOURUTC,kW", {}),
        ("Meter export (all times UTC)\ntime,kW", {}),
        ("Time zone,UTC\n\ntime,kW", {}),
        ("# Units: time in UTC, output in kW\ntime,output", {}),
        ("time,kW", {"timezone": "UTC"}),
        ("time,kW", {"timezone": "+00:00"}),
    ],
)
def test_the_zone_comes_from_the_header_the_notes_or_the_series(read, header, keys):
    text = table(header, "{s:%Y-%m-%d %H:%M},{v}", "2025-06-16", days=2, zone="UTC")
    assert read(text, **keys) == pattern(48)[22:46]


def test_a_zone_that_contradicts_the_header_is_used_with_a_warning(read):
    assert read(table("time (UTC),kW", "{s:%Y-%m-%d %H:%M},{v}"), timezone="Europe/Berlin") == DAY
    assert "UTC" in read.warnings[0]


@pytest.mark.parametrize(("first", "start"), [("2025-03-08", 47), ("2025-10-31", 48)])
def test_a_header_that_says_est_over_clock_times_is_not_believed(read, first, start):
    text = table("time (EST),kW", "{s:%Y-%m-%d %H:%M},{v}", first, days=4, zone="America/New_York")
    date = str(dt.date.fromisoformat(first) + dt.timedelta(days=2))
    assert read(text, date, zone="America/New_York")[:24] == pattern(96)[start : start + 24]


def test_two_columns_of_different_times_need_a_choice(read):
    text = table("a,b,kW", "{s:%Y-%m-%d %H:%M},2025-06-18 {s:%H:%M},{v}")
    with pytest.raises(InputError, match="time_column"):
        read(text)
    assert read(text, "2025-06-18", time_column="b") == DAY


def test_a_file_that_ignores_summer_time_is_noticed(read):
    text = table("time,kW", "{s:%Y-%m-%d %H:%M},{v}", "2025-03-29", days=4, zone="UTC")
    with pytest.raises(InputError, match=r"line 28 .*clocks skip.*timezone"):
        read(text, SPRING)
    read(text, "2025-03-31")
    assert "standard time" in read.warnings[-1]


def test_stamps_that_look_like_ends_are_ends_with_a_warning(read):
    text = table("time,kW", "{e:%Y-%m-%d %H:%M},{v}", "2025-06-16", days=2)
    assert read(text) == pattern(48)[24:]
    assert "stamp" in read.warnings[0]
    assert read(text, stamp="start") == pattern(48)[23:47]


@pytest.mark.parametrize("row", ["{s:%Y-%m-%d %H}:10,{v}", "{s:%Y-%m-%d %H:%M}:{n:02},{v}"])
def test_stamps_a_little_off_the_hour_stand_for_the_hour(read, row):
    assert read(table("time,kW", row)) == DAY


def test_a_typical_year_serves_another_only_when_asked(read):
    text = table("time,kW", "{s:%Y-%m-%dT%H:%MZ},{v}", "2019-01-01", days=365, zone="UTC")
    year = pattern(8760)
    with pytest.raises(InputError, match="typical_year"):
        read(text)
    assert read(text, typical_year=True) == year[167 * 24 - 2 : 168 * 24 - 2]
    assert read(text, "2028-02-29", typical_year=True) == year[58 * 24 - 1 : 59 * 24 - 1]
    assert read(text, "2026-01-01", typical_year=True) == year[-1:] + year[:23]
    assert len(read(text, AUTUMN, typical_year=True)) == 25


def test_a_typical_year_may_take_its_months_from_different_years(read):
    text = table("time(UTC),kW", "{s:%Y%m%d:%H%M},{v}", "2019-05-31", days=2, zone="UTC")
    text = text.replace("201905", "201205").replace("201906", "200806")
    assert read(text, "2025-06-01", typical_year=True) == pattern(48)[22:46]


def test_dates_with_no_year_are_in_standard_time(read):
    text = table("Month,Day,Hour,kW", "{s.month},{s.day},{s.hour},{v}", "2025-06-16", days=2)
    assert read(text, typical_year=True) == pattern(48)[23:47]
    assert not read.warnings


@pytest.mark.parametrize(
    "zone", ["America/Santiago", "Africa/Cairo", "Australia/Lord_Howe", "America/Havana"]
)
def test_clock_changes_at_midnight_or_by_half_an_hour_are_followed(read, zone):
    text = table("time,kW", "{s:%Y-%m-%d %H:%M},{v}", "2025-01-01", 30, 365, zone)
    spans = moments("2025-01-01", 30, 365, zone)
    for date in {start.date() for start, end in spans if start.utcoffset() != end.utcoffset()}:
        expected = [
            v for (start, _), v in zip(spans, pattern(len(spans)), strict=True) if start.date() == date
        ]
        assert read(text, str(date), 30, zone) == expected
