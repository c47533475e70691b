"""Files that could be misread in silence, or that lead to advice. Each right value is what was written."""

import datetime as dt
import json
import re
from itertools import accumulate

import pytest
from pytest import approx
from typer.testing import CliRunner

from agents.series import FileSeries, Quantity, cache
from agents.series.formats import grid
from common.errors import InputError
from gridpact.cli import app
from gridpact.compose.extracts import extract
from tests.agents.series.reading import AUTUMN, BERLIN, DATE, SPRING, moments, pattern, table
from tests.shared_material import SHARED

DAY, PRICE, BEFORE = pattern(24), Quantity.PRICE, "2025-06-16"
LAYOUTS = SHARED / "layouts"
CASES = json.loads((LAYOUTS / "cases.json").read_text()) if LAYOUTS.exists() else []


def lines(header, rows):
    return "\n".join([header, *rows]) + "\n"


def shown(*arguments):
    result = CliRunner().invoke(app, ["series", *map(str, arguments)], catch_exceptions=False)
    return [float(line.split(",")[1]) for line in result.stdout.splitlines() if re.match(r"\d{4}-", line)]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_reference_layouts_give_their_right_values(case):
    advised = ["--gaps", "zero"] * (case["file"] == "blank_means_zero.csv" and "--gaps" not in case["args"])
    values = shown(LAYOUTS / case["file"], *case["args"], *advised)
    assert (len(values), values[0], sum(values)) == approx((case["slots"], case["first"], case["sum"]))


# Which edge a stamp marks


@pytest.mark.parametrize("stamp", ["{e:%F %R}", "{e:%FT%T%z}"])
def test_stamps_from_one_step_after_midnight_to_midnight_are_ends(read, stamp):
    assert read(table("time,kW", stamp + ",{v}", minutes=15), minutes=15) == pattern(96)
    assert "read as the ends" in read.warnings[0]


@pytest.mark.parametrize("kept", [slice(0, -1), slice(5, None)])
def test_one_end_of_a_file_that_suggests_ends_gives_a_warning(read, kept):
    read(lines("time,kW", table("", "{e:%F %R},{v}", BEFORE, 30, 3).splitlines()[kept]))
    assert "but are read as starts" in read.warnings[0]


def test_a_title_that_names_the_first_day_settles_a_first_stamp_after_midnight(read):
    rows = table("", "{e:%F %R};{v}", minutes=30, days=2).splitlines()[:-1]
    assert read(lines("From 17.06.2025 to 18.06.2025\ntime;kW", rows), minutes=30) == pattern(48)


def test_a_day_in_utc_on_berlin_time_is_not_taken_for_ends(read):
    rows = table("", "{e:%F %R},{v}", "2025-01-14", days=2).splitlines()
    assert read(lines("time,kW", rows), "2025-01-15") == pattern(48)[23:47]
    assert "read as starts" in read.warnings[0]


@pytest.mark.parametrize(("unit", "factor"), [("kWh", 1), ("W", 1000)])
@pytest.mark.parametrize("ending", [True, False])
def test_a_counter_beside_the_values_shows_which_edge_is_stamped(read, ending, unit, factor):
    used, spans = pattern(72), moments(BEFORE, days=3)
    counter = list(accumulate(used, initial=5000.0))
    rows = [f"{spans[n][ending]:%F %R},{counter[n + ending]},{used[n] * factor}" for n in range(5, 60)]
    assert read(lines(f"time,Meter (kWh),Used ({unit})", rows), column="Used") == approx(used[24:48])
    assert bool(read.warnings) == ending


@pytest.mark.parametrize(
    ("header", "first"),
    [
        ("time,shortwave_radiation", 25),
        ("time,shortwave_radiation_instant", 24),
        ("Timestamps mark the end of the interval\ntime,load", 25),
        ("Billing period ending 2025-06-30\ntime,load", 24),
    ],
)
def test_a_quantity_or_a_note_can_say_that_stamps_are_ends(read, header, first):
    text = table(header, "{s:%F %R},{v}", BEFORE, days=3)
    assert read(text, quantity=Quantity.PLAIN) == pattern(72)[first : first + 24]


def part_of_three_days(header, row):
    """Its first and last stamps show nothing."""
    return lines(header, table("", row, BEFORE, days=3).splitlines()[5:60])


@pytest.mark.parametrize(
    ("header", "ending"),
    [
        ("Intervallende;kW", True),
        ("Eindtijdstip;kW", True),
        ("Zeitstempel = Ende der Messperiode\ntime;kW", True),
        ("Les horodates sont à la fin de la période\ntime;kW", True),
        ("Balance at end of period: EUR 12\ntime;kW", False),
        ("Time span: start of period to end of period\ntime;kW", False),
    ],
)
def test_words_for_an_end_count_only_if_they_speak_of_the_stamps(read, header, ending):
    row = "{e:%F %R};{v}" if ending else "{s:%F %R};{v}"
    assert read(part_of_three_days(header, row)) == pattern(48)[24:]


@pytest.mark.parametrize(
    ("note", "ending", "warns"),
    [
        ("Values until the end of the previous hour", False, True),
        ("Data is updated for the previous hour", False, True),
        ("Timestamps mark the start and not the end of the interval", False, True),
        ("Billing period ending June 2025", False, True),
        ("Hour ending, UTC-3 at head office", True, False),
        ("Convention: end of interval", True, True),
        ("Timestamps mark the end of the interval and not its start", True, True),
        ("Load from 2025-06-16 (hour ending)", True, False),
        ("Timestamps mark the end of the interval", True, False),
    ],
)
def test_a_note_that_leaves_the_stamps_in_doubt_gives_a_warning(read, note, ending, warns):
    text = part_of_three_days(f"{note}\ntime;kW", "{e:%F %R};{v}" if ending else "{s:%F %R};{v}")
    assert read(text, stamp="end" if ending else "start") == pattern(48)[24:]
    assert not read.warnings
    assert read(text) == pattern(48)[24:]
    assert ("in doubt" in str(read.warnings)) == warns


def test_starts_that_are_a_second_early_stay_starts(read):
    rows = [f"{s - dt.timedelta(seconds=1):%F %T},{DAY[s.hour]}" for s, _ in moments()]
    assert read(lines("time,kW", rows)) == DAY
    assert "in doubt" in read.warnings[0]


def test_the_last_second_of_an_interval_and_a_closing_23_59_are_ends(read):
    ends = [end for _, end in moments(minutes=15)]
    early = [f"{end - dt.timedelta(seconds=1):%F %T}" for end in ends]
    closing = [f"{end:%F %R}" for end in ends[:-1]] + [f"{DATE} 23:59"]
    for stamps in (early, closing):
        rows = map("{},{}".format, stamps, pattern(96))
        assert read(lines("time,kW", rows), minutes=15) == pattern(96)


def test_a_market_day_on_finnish_time_is_not_taken_for_ends(read):
    text = table("time,EUR/kWh", "{e:%F %R},{v}", BEFORE, days=2)
    assert read(text, zone="Europe/Helsinki", quantity=PRICE) == pattern(48)[23:47]


# Offsets


@pytest.mark.parametrize("note", ["Tijdzone: UTC+3", "Alle Zeitangaben in UTC+3", "Fuseau horaire : UTC+3"])
def test_a_noted_offset_counts_and_the_communitys_whole_days_stay_starts(read, note):
    assert read(table(f"{note}\ntime;kW", "{e:%F %R};{v}")) == DAY


@pytest.mark.parametrize(
    ("note", "zone"),
    [
        ("Stored in UTC and shown in local time", BERLIN),
        ("The logger runs in UTC\nTime zone: Europe/Berlin", BERLIN),
        ("Time zone: (UTC+01:00) Fixed offset", "Etc/GMT-1"),
    ],
)
def test_a_passing_word_does_not_displace_the_files_zone(read, note, zone):
    first = 24 if zone == BERLIN else 23
    text = table(f"{note}\ntime;kW", "{s:%F %R};{v}", BEFORE, days=3, zone=zone)
    assert read(text) == pattern(72)[first : first + 24]


def test_a_zone_as_windows_lists_it_has_summer_time(read):
    note = "Time zone: (UTC+01:00) Amsterdam, Berlin"
    assert read(part_of_three_days(f"{note}\ntime;kW", "{s:%F %R};{v}")) == pattern(48)[24:]


@pytest.mark.parametrize(
    ("label", "written_in", "home", "hours_later"),
    [
        ("(UTC+01:00) Amsterdam, Berlin", BERLIN, "Europe/London", 1),
        ("(UTC+00:00) Monrovia, Reykjavik", "UTC", "Europe/London", -1),
        ("(UTC-07:00) Arizona", "America/Phoenix", "America/Denver", -1),
        ("(UTC-05:00) Eastern Time (US & Canada)", "America/New_York", "America/Chicago", 1),
        ("(UTC+01:00) Mitteleuropa", BERLIN, BERLIN, 0),
    ],
)
def test_the_place_in_such_a_label_says_whether_it_has_summer_time(
    read, label, written_in, home, hours_later
):
    text = table(f"Time zone: {label}\ntime;kW", "{s:%F %R};{v}", BEFORE, days=3, zone=written_in)
    assert read(text, zone=home) == pattern(72)[24 + hours_later : 48 + hours_later]


@pytest.mark.parametrize("hours", [1, 2])
def test_a_label_whose_name_and_offset_differ_gives_a_warning(read, hours):
    assert read(table(f"Time zone: Europe/Berlin (UTC+0{hours}:00)\ntime;kW", "{s:%F %R};{v}")) == DAY
    assert ("names both" in str(read.warnings)) == (hours == 1)


@pytest.mark.parametrize(
    "stamp", ["%F %R Europe/Berlin", "%FT%T[Europe/Berlin]", "%a %b %d %T %Z %Y", "%a %b %e %T %z %Y"]
)
@pytest.mark.parametrize(("date", "hours"), [(AUTUMN, 25), ("2025-06-07", 24)])
def test_a_stamp_may_name_its_zone_or_end_with_its_year(read, stamp, date, hours):
    text = table("time,kW", "{s:" + stamp + "},{v}", date)
    assert read(text, date) == pattern(hours)
    text = table("time,kW", "{s:" + stamp + "},{v}", date, days=2)
    assert read(text, date, zone="Europe/London") == pattern(48)[1 : hours + 1]


def test_stamps_that_name_several_zones_are_refused(read):
    with pytest.raises(InputError, match="name the zones 'Europe/Berlin', 'Europe/London'"):
        read(table("time,kW", "{s:%F %R} Europe/Berlin,{v}").replace("Berlin", "London", 1))


def test_an_offset_in_brackets_is_read(read):
    assert read(table("time;kW", "{e:%F %R} (UTC+03:00);{v}")) == DAY


@pytest.mark.parametrize(
    ("header", "more"),
    [
        ("latitude,utc_offset_seconds,timezone\n50,3600,Europe/Berlin\n\ntime,kW", ""),
        ("Time zone: Europe/Berlin\nUTC offset: +01:00\ntime,kW", ""),
        ("GMT offset (hours),1\ntime,kW", ""),
        ("time,kW,UTC offset (minutes)", ",60"),
        ("time,kW,tz_offset", ",+0100"),
    ],
)
def test_a_stated_offset_counts_before_a_zones_name(read, header, more):
    text = table(header, "{s:%F %R},{v}" + more, BEFORE, days=3, zone="Etc/GMT-1")
    assert read(text) == pattern(72)[23:47]


def test_stamps_that_change_with_the_clocks_overrule_a_stated_offset(read):
    text = table("Time zone: Europe/Berlin\nUTC offset: +01:00\ntime,kW", "{s:%F %R},{v}", SPRING, days=2)
    assert read(text, "2025-03-31") == pattern(47)[23:]


@pytest.mark.parametrize("zone", [" %Z%z", " %z %Z", " %Z %z", " GMT%z", "%z[Europe/Berlin]"])
def test_an_offset_may_come_with_its_zones_name(read, zone):
    assert read(table("time,kW", "{s:%F %T" + zone + "},{v}", AUTUMN), AUTUMN) == pattern(25)


@pytest.mark.parametrize(("date", "hours"), [(AUTUMN, 25), (SPRING, 23)])
@pytest.mark.parametrize("form", ["{d},{s:02}:00", "{d},{e:02}:00", "{d},{s:02}:00-{e:02}:00", "{sum:%F,%R}"])
def test_hours_may_be_counted_through_a_clock_change(read, date, hours, form):
    middle, values = dt.datetime.fromisoformat(date), iter(pattern(99))
    rows = [
        form.format(d=day.date(), s=n, e=n + 1, sum=day + dt.timedelta(hours=n)) + f",{next(values)}"
        for day, count in ((middle - dt.timedelta(1), 24), (middle, hours), (middle + dt.timedelta(1), 24))
        for n in range(count)
    ]
    assert read(lines("date,time,kW", rows), date) == pattern(99)[24 : 24 + hours]
    after = f"{middle + dt.timedelta(1):%F}"
    assert read(lines("date,time,kW", rows), after) == pattern(99)[24 + hours : 48 + hours]
    assert not read.warnings


def test_a_repeated_hour_that_comes_once_leads_to_the_zone_and_not_to_filling(read):
    text = table("time,kW", "{s:%F %R},{v}", "2025-10-25", days=3, zone="Etc/GMT-1")
    with pytest.raises(InputError, match=r"clocks repeat that hour.*set timezone") as refusal:
        read(text, AUTUMN)
    assert "fill_gaps" not in str(refusal.value)
    assert read(text, AUTUMN, timezone="+01:00") == pattern(72)[23:48]


@pytest.mark.parametrize(("date", "hours"), [(AUTUMN, 25), (SPRING, 23)])
@pytest.mark.parametrize("first", [0, 1])
def test_a_row_a_day_may_count_its_hours_through_a_clock_change(read, date, hours, first):
    middle = dt.date.fromisoformat(date)
    rows = [
        ";".join(map(str, [middle + dt.timedelta(shift), *pattern(count), *[""] * (25 - count)]))
        for shift, count in ((-1, 24), (0, hours), (1, 24))
    ]
    assert read(lines("date;" + ";".join(f"{h + first:02}:00" for h in range(25)), rows), date) == pattern(
        hours
    )


def test_minutes_may_belong_to_hours_that_count_from_one(read):
    rows = [f"{AUTUMN};{n // 4 + 1};{n % 4 * 15};{v}" for n, v in enumerate(pattern(100))]
    assert read(lines("date;hour;minute;kW", rows), AUTUMN, 15) == pattern(100)


# Status columns


def with_an_odd_row(header, usual, odd):
    rows = table("", "{s:%F %R};" + usual).splitlines()
    return lines(header, [*rows[:9], f"{DATE} 09:00;{odd}", *rows[10:]])


@pytest.mark.parametrize(
    ("header", "usual", "odd", "column"),
    [
        ("A;Messwertstatus", "{v};ok", "0;ungültig", "A"),
        ("A;Reading type", "{v};Actual", "0;Missing", "A"),
        ("A;missing", "{v};false", "0;true", "A"),
        ("A;Source;Quality", "{v};meter;good", "0;meter;invalid", "A"),
        ("Status;A;Status;B", "ok;{v};ok;1", "invalid;0;ok;1", "A"),
        ("A;A status;B;B status", "{v};ok;1;ok", "0;invalid;1;ok", ["A", "B"]),
        ("A", "{v}", "-999", "A"),
    ],
)
def test_a_row_with_no_reading_is_a_gap_wherever_that_is_said(read, header, usual, odd, column):
    with pytest.raises(InputError, match=r"09:00 has no value: line 11 (is marked|has '-999', which)"):
        read(with_an_odd_row(f"time;{header}", usual, odd), column=column)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Status;A;Status;B", "ok;{v};missing;0"),
        ("A;Status", "{v};Not validated"),
        ("A;Statut", "{v};Non validé"),
        ("A;Validé", "{v};Non"),
        ("A;Status;Comment", "{v};ok;invoice missing"),
        ("A;Wind", "{v};unavailable"),
    ],
)
def test_a_mark_that_is_about_something_else_voids_nothing(read, header, row):
    assert read(table(f"time;{header}", "{s:%F %R};" + row), column="A") == DAY


def test_a_value_under_a_damning_status_leads_to_the_key_that_takes_it(read):
    text = with_an_odd_row("time;kW;Statut", "{v};VALIDE", f"{DAY[9]};NON VALIDE")
    with pytest.raises(InputError, match=r'where = { Statut = "\*" } takes'):
        read(text)
    assert read(text, where={"Statut": "*"}) == DAY


def test_a_word_for_no_flow_does_not_lead_to_filling(read):
    rows = [f"{s:%F %R},{'off' if s.hour < 6 else DAY[s.hour]}" for s, _ in moments()]
    text = lines("time,kW", [*rows, *(row.replace(DATE, "2025-06-18") for row in rows)])
    with pytest.raises(InputError, match="write 0 there") as refusal:
        read(text)
    assert "fill_gaps" not in str(refusal.value)
    assert read(text.replace("off", "0")) == [0] * 6 + DAY[6:]


def test_a_lone_word_leads_first_to_writing_zero(read):
    text = with_an_odd_row("time;kW", "{v}", "off")
    with pytest.raises(InputError, match="if nothing flowed then, write 0 there; if readings were lost"):
        read(text)
    assert read(text.replace("off", "0")) == [*DAY[:9], 0, *DAY[10:]]


def test_a_zero_beside_a_devices_state_is_read_with_a_warning(read):
    assert read(with_an_odd_row("time;kW;Inverter", "{v};on", "0;unavailable")) == [*DAY[:9], 0, *DAY[10:]]
    assert "is marked 'unavailable'" in read.warnings[0]


def test_a_lone_mark_leads_first_to_the_key_for_no_flow(read):
    text = with_an_odd_row("time;kW", "{v}", "x")
    with pytest.raises(InputError, match='if nothing flowed then, set gaps = "zero"; if readings were lost'):
        read(text)
    assert read(text, gaps="zero") == [*DAY[:9], 0, *DAY[10:]]


def test_a_rare_9999_is_kept_with_a_warning(read):
    assert read(with_an_odd_row("time;kW", "{v}", "9999"))[9] == 9999
    assert "may stand for no reading" in read.warnings[0]


def marked(header, good, bad):
    rows = [f"{s:%F %R};{v};{good}" for (s, _), v in zip(moments(), DAY, strict=True)]
    rows[5] = f"{DATE} 05:00;0;{bad}"
    return lines(f"time;Load (kWh);{header}", rows)


@pytest.mark.parametrize(
    "marks",
    [
        ("Status", "OK", "Missing"),
        ("Qualität", "gültig", "ungültig"),
        ("Statut", "Validé", "Non valide"),
        ("Statut", "Validé", "Invalidé"),
        ("valid", "true", "false"),
        ("is_valid", "1", "0"),
        ("Validation", "", "No data"),
        ("Gas (m3);Gas status;Load status", "1;invalid;ok", "1;ok;invalid"),
    ],
)
def test_a_row_that_is_marked_as_no_reading_is_a_gap(read, marks):
    for keys in ({}, {"gaps": "zero"}):
        with pytest.raises(InputError, match="slot at 05:00 has no value: line 7 is marked"):
            read(marked(*marks), **keys)
    assert read(marked(*marks), fill_gaps_minutes=60)[4:7] == approx([DAY[4], (DAY[4] + DAY[6]) / 2, DAY[6]])


@pytest.mark.parametrize("marks", [("Status", "W", "F"), ("Quality", "192", "8")])
def test_a_zero_under_a_rare_and_unknown_status_gives_a_warning(read, marks):
    assert read(marked(*marks))[5] == 0
    assert "line 7 is marked" in read.warnings[0]


@pytest.mark.parametrize(
    ("status", "hours", "night", "warns"),
    [
        ("F7", 6, 0, True),
        ("F7", 18, 0, True),
        ("Error", 24, 0, True),
        ("Error", 6, 8, True),
        ("OK", 24, 0, False),
    ],
)
def test_zeros_under_an_odd_status_give_a_warning_however_many(read, status, hours, night, warns):
    values = [0] * (hours + night) + DAY[hours + night :]
    rows = [f"{s:%F %R};{values[s.hour]};{status if s.hour < hours else 'OK'}" for s, _ in moments()]
    assert read(lines("time;kW;Status", rows)) == values
    assert (f"is marked {status!r}" in str(read.warnings)) == warns


@pytest.mark.parametrize(
    ("coded", "lost", "warns"),
    [
        (range(11, 13), range(11, 13), True),
        (range(15, 22), range(15, 22), True),
        (range(9, 14), range(10, 14), True),
        (range(1, 4), (), False),
        (range(4, 12), (), False),
    ],
    ids=["at noon", "until night", "after part of a reading", "within the night", "over ordinary values"],
)
def test_a_roofs_zeros_under_an_unknown_code_give_a_warning_by_day(read, coded, lost, warns):
    values = [DAY[hour] * (6 <= hour < 19 and hour not in lost) for hour in range(24)]
    rows = [f"{s:%F %R};{values[s.hour]};{7 if s.hour in coded else 1}" for s, _ in moments()]
    assert read(lines("time;kW;Status", rows)) == values
    assert ("is marked '7'" in str(read.warnings)) == warns


@pytest.mark.parametrize(
    ("flag", "after", "slot"),
    [("V", "\n400,1,10,A,,\n400,11,12,N,,\n400,13,48,A,,", "05:00"), ("N", "", "00:00")],
)
def test_nem12_placeholders_are_gaps(read, flag, after, slot):
    text = f"200,N1,E1,E1,E1,,M1,KWH,30,\n300,20250617,{'1,' * 48}{flag},,,20250618000000,{after}\n"
    with pytest.raises(InputError, match=f"slot at {slot} has no value: line 2 is marked 'missing'"):
        read(text, zone="Australia/Brisbane")


# Prices with a currency alone


@pytest.mark.parametrize(
    ("name", "currency", "size"), [("Price (EUR)", "EUR", 4), ("SpotPriceDKK", "DKK", 50)]
)
def test_a_price_that_is_too_high_for_a_kwh_needs_its_unit(read, name, currency, size):
    text = lines(f"time,{name}", (f"{s:%F %R},{size * v}" for (s, _), v in zip(moments(), DAY, strict=True)))
    with pytest.raises(InputError, match=f'too high for a kWh; set unit = "{currency}/MWh"'):
        read(text, quantity=PRICE, currency=currency)
    for keys in ({"unit": f"{currency}/MWh"}, {"scale": 0.001}):
        assert read(text, quantity=PRICE, currency=currency, **keys) == approx([size * v / 1000 for v in DAY])


def test_a_price_in_a_small_currency_may_be_a_large_number(read):
    assert read(table("time,Price (HUF)", "{s:%F %R},{v}"), quantity=PRICE, currency="HUF") == DAY


# Blanks


@pytest.mark.parametrize(("mark", "zone"), [("-", BERLIN), ("k.A.", BERLIN), ("", "Asia/Kolkata")])
def test_a_lone_column_of_hourly_prices_in_quarter_hour_rows(read, mark, zone):
    spans = moments(minutes=15, zone=zone)
    rows = [f"{start:%F %R};{mark if start.minute else DAY[start.hour]}" for start, _ in spans]
    assert read(lines("time;EUR/kWh", rows), zone=zone, quantity=PRICE) == DAY


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("Load (kW);Peak (kW)", "7"),
        ("Estimated load;Correction", "7"),
        ("Load;Peak (kW)", "7"),
        ("Load (kW);Outage", "{s:%F} 00:0{n}"),
    ],
)
def test_a_column_that_is_mostly_dashes_gives_way_to_a_full_one(read, header, cell):
    rows = [
        f"{s:%F %R};{DAY[s.hour]};{'-' if s.hour % 9 else cell.format(s=s, n=s.hour // 9 + 1)}"
        for s, _ in moments()
    ]
    assert read(lines(f"time;{header}", rows)) == DAY
    assert ("set column" in str(read.warnings)) == (header == "Load;Peak (kW)")


def test_prices_with_dashes_between_the_hours_are_found_beside_a_volume(read):
    rows = [f"{s:%F %R};{s.minute};{DAY[s.hour] if not s.minute else '-'}" for s, _ in moments(minutes=5)]
    assert read(lines("time;Volume (MW);EUR/kWh", rows), quantity=PRICE) == approx(DAY)


@pytest.mark.parametrize("row", ["{s:%F %R};{v}", "{s:%F %R};{e:%F %R};{v}"])
@pytest.mark.parametrize(
    ("unit", "quantity", "blank", "at"),
    [
        ("EUR/kWh", PRICE, "-", 0),
        ("EUR/kWh", PRICE, "n/e", 0),
        ("EUR/kWh", PRICE, "0", 0),
        ("kWh", Quantity.POWER, "", 45),
    ],
)
def test_an_hours_value_on_one_of_its_quarters_lasts_the_hour(read, row, unit, quantity, blank, at):
    rows = [
        row.format(s=s, e=e, v=DAY[s.hour] if s.minute == at or s.hour >= 20 else blank)
        for s, e in moments(minutes=15)
    ]
    header = ("from;to;" if "{e" in row else "time;") + unit
    right = [v * (4 if unit == "kWh" and hour >= 20 else 1) for hour, v in enumerate(DAY) for _ in range(4)]
    assert read(lines(header, rows), minutes=15, quantity=quantity) == approx(right)


def test_no_straight_line_is_advised_for_a_price(read):
    text = table("time,EUR/kWh", "{s:%F %R},{v}").replace(f"05:00,{DAY[5]}", "05:00,")
    with pytest.raises(InputError, match=r"get the missing prices$"):
        read(text, quantity=PRICE)


@pytest.mark.parametrize("blank", ["", "null", "NaN", "-", "x", None])
@pytest.mark.parametrize("idle", [{*range(6), 21, 22, 23}, {12}, {2, 3, 7, 8, 15}])
def test_blanks_that_mean_zero_lead_to_the_key_that_says_so(read, blank, idle):
    rows = [
        f"{s:%F %R},{blank if s.hour in idle else DAY[s.hour]}"
        for s, _ in moments(BEFORE, days=3)
        if blank is not None or s.hour not in idle
    ]
    with pytest.raises(InputError, match='set gaps = "zero"') as refusal:
        read(lines("time,kWh", rows))
    assert "fill_gaps" not in str(refusal.value)
    assert read(lines("time,kWh", rows), gaps="zero") == [v * (h not in idle) for h, v in enumerate(DAY)]


def test_a_whole_day_that_is_taken_as_zero_gives_a_warning(read):
    rows = [row for row in table("", "{s:%F %R},{v}", BEFORE, days=3).splitlines() if DATE not in row]
    assert read(lines("time,kW", rows), gaps="zero") == [0] * 24
    assert "no rows for most of a day" in read.warnings[0]


def test_the_nights_of_a_file_that_runs_from_sunrise_to_sunset_are_zero(read):
    energy = {"08:12:30": 0, "09:00:00": 40, **{f"{h}:00:00": 500 for h in range(10, 17)}, "16:20:00": 10}
    text = json.dumps({"watt_hours_period": {f"2025-12-17 {at}": wh for at, wh in energy.items()}})
    assert read(text, "2025-12-17") == approx([0] * 8 + [0.04] + [0.5] * 7 + [0.01] + [0] * 7)


def test_a_cut_off_file_that_happens_to_start_at_zero_is_not_taken_for_daylight(read):
    rows = [f"{s:%F %R},{11 * (s.hour == 18)}" for s, _ in moments()[6:22]]
    with pytest.raises(InputError, match="give the whole day"):
        read(lines("time,kW", rows))


def test_rows_that_are_changes_lead_to_holding_and_not_to_filling(read):
    rows = [
        f"{DATE} {at},{kw}"
        for at, kw in (("00:00", 1), ("00:07", 1), ("00:26", 1), ("12:00", 3), ("12:11", 3))
    ]
    with pytest.raises(InputError, match=r"set step_minutes = 10080$"):
        read(lines("time,kW", [*rows, f"{DATE} 23:59,3"]))
    assert read(lines("time,kW", [*rows, f"{DATE} 23:59,3"]), step_minutes=10080) == approx(
        [1] * 12 + [3] * 12
    )


# Sums


@pytest.mark.parametrize("idle", ["0", ""])
def test_columns_are_added_up(read, idle):
    rows = [
        f"{s:%F %R}," + (f"{v},{idle}" if s.hour < 7 else f"{idle},{1000 * v}")
        for (s, _), v in zip(moments(), DAY, strict=True)
    ]
    assert read(lines("time,Low (kWh),High (Wh)", rows), column=["Low", "High"]) == approx(DAY)


def test_a_blank_among_columns_that_flow_together_is_a_gap(read):
    text = table("time,L1 (kW),L2 (kW)", "{s:%F %R},{v},1").replace(f"{DAY[5]},1\n", f"{DAY[5]},\n")
    with pytest.raises(InputError, match="line 7 is blank in 'L2"):
        read(text, column=["L1", "L2"])


@pytest.mark.parametrize(("columns", "message"), [(["a", 2], "twice"), (["a", "b"], "cannot be added up")])
def test_a_sum_that_makes_no_sense_is_refused(read, columns, message):
    with pytest.raises(InputError, match=message):
        read(table("time,a (kW),b (kWh)", "{s:%F %R},{v},1"), column=columns)


@pytest.mark.parametrize("again", [["--scale", "2", "--scale", "3"], [f"--date={BEFORE}"]])
def test_a_repeated_option_is_refused(again):
    with pytest.raises(InputError, match="is given 2 times"):
        shown("a.csv", "--date", DATE, "--timezone", BERLIN, *again)


def test_an_extract_keeps_a_sum_and_what_showed_its_stamps_to_be_ends(read):
    path = read.folder / "all.csv"
    path.write_text(table("Values for the preceding hour\ntime,a,b,other", "{e:%F %R},{v},1,777"))
    part = extract(path, [(FileSeries(file="all.csv", column=("a", "b")), Quantity.POWER)], BERLIN)
    assert b"777" not in part.content
    assert read(part.content, **part.changes[0]) == [v + 1 for v in DAY]


# Totals, notes and further tables


def test_tables_in_different_units_are_not_joined(read):
    text = table("Unit;kWh\nMeter;1\n\ntime;value", "{s:%F %R};{v}", BEFORE)
    text += table("Unit;Wh\nMeter;2\n\ntime;value", "{s:%F %R};{v}")
    with pytest.raises(InputError, match="cannot be joined"):
        read(text)
    assert read(text, table=2) == approx([value / 1000 for value in DAY])


def test_a_second_table_has_its_own_unit_in_any_language(read):
    text = "".join(table(f"Contatore;1\nQuando;{unit}", "{s:%F %R};{v}") for unit in ("kWh", "Wh"))
    assert read(text.replace("Contatore;1\nQuando;Wh", "\nQuando;Wh"), table=2) == approx(
        [value / 1000 for value in DAY]
    )


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize(
    ("header", "row", "total"),
    [
        ("time;kWh", "{s:%F %R};{v}", "{s:%F};{v}"),
        ("time;kWh", "{s:%F %R};{v}", "{s:%F %R};{v}"),
        ("time;kWh", "{s:%F %R};{v}", "{s:%F} 23:59;{v}"),
        ("time;kWh", "{s:%F %R};{v}", "Total;{v}"),
        ("time;kWh", "{s:%F %R};{v}", "Note;the meter was read"),
        ("time;kWh", "{s:%F %R};{v}", "\nPage 2\ntime;kWh"),
        ("date;time;kWh", "{s:%F;%R};{v}", "{s:%F};Summe;{v}"),
        ("time;kind;kW", "{s:%F %R};Reading;{v}", "{s:%F %R};Daily total;1"),
        ("from;to;kWh", "{s:%F %R};{e:%F %R};{v}", "{s:%F %R};{e:%F %R};{v}"),
        ("interval end;kWh", "{e:%F %R};{v}", "{e:%F %R};{v}"),
    ],
)
def test_totals_and_notes_among_the_rows_are_passed_over(read, header, row, total, first):
    rows = []
    for scale, date in enumerate((BEFORE, DATE, "2025-06-18"), 1):
        spans = moments(date)
        day = [row.format(s=s, e=e, v=scale * v) for (s, e), v in zip(spans, DAY, strict=True)]
        line = total.format(s=spans[0][0], e=spans[-1][1], v=scale * sum(DAY))
        rows += [line, *day] if first else [*day, line]
    assert read(lines(header, rows)) == [2 * v for v in DAY]


@pytest.mark.parametrize("total", ["{d};{v}", "{d} 00:00;{v}", "{d};{v} kWh", "Total;{v} kWh"])
def test_a_days_energy_in_a_column_of_power_is_a_total(read, total):
    text = table("time;kW", "{s:%F %R};{v}", minutes=15) + total.format(d=DATE, v=sum(pattern(96)) / 4)
    assert read(text, minutes=15) == pattern(96)


def test_an_energy_among_powers_that_is_no_total_is_refused(read):
    with pytest.raises(InputError, match="line 11 gives an energy among powers"):
        read(with_an_odd_row("time;kW", "{v}", "3 kWh"))


@pytest.mark.parametrize("second", ["Export\ntime,kW", "\nExport", "Export\nZeit,Leistung (kW)"])
def test_tables_over_the_same_hours_lead_to_the_key_that_picks_one(read, second):
    text = table("Meter 7\nImport\ntime,kW", "{s:%F %R},{v}") + table(second, "{s:%F %R},{n}")
    with pytest.raises(InputError, match=r"'Import', 'Export'; choose one, as in table = 1"):
        read(text)
    assert read(text, table=1) == read(text, sheet="import") == DAY
    assert read(text, table="Export") == list(range(1, 25))
    with pytest.raises(InputError, match="no table 3"):
        read(text, table=3)


@pytest.mark.parametrize("above", [True, False])
def test_a_summary_table_does_not_stop_the_main_one_being_read(read, above):
    parts = [table("time,kW", "{s:%F %R},{v}"), f"Summary\nDate,Peak (kW),Energy (kWh)\n{DATE},9,99\n"]
    assert read("\n".join(parts[::-1] if above else parts)) == DAY


def test_a_column_picks_its_table(read):
    text = table("time,Import (kW)", "{s:%F %R},{n}") + table("time,Export (W)", "{s:%F %R},{v}")
    assert read(text, column="Export") == approx([v / 1000 for v in DAY])


def test_advice_names_a_column_by_position_if_its_name_repeats(read):
    text = table("time,kW,Kind,Kind", "{s:%F %R},{v},x,in") + table("", "{s:%F %R},0,x,out")
    with pytest.raises(InputError, match=r'where = { 4 = "in" }'):
        read(text)
    assert read(text, where={"4": "in"}) == DAY


@pytest.mark.parametrize("at", ["04:30", "05:00"])
def test_a_note_with_a_time_of_its_own_is_passed_over(read, at):
    text = table("time;kWh", "{s:%F %R};{v}")
    assert read(text.replace(f"{DATE} 05:00", f"{DATE} {at};Meter replaced\n{DATE} 05:00")) == DAY


# A date in the title


@pytest.mark.parametrize("title", ["Precios del 17 de junio de 2025", "Tuesday 17th June 2025"])
def test_a_titles_date_may_be_in_words(read, title):
    assert read(table(f"{title}\n\ntime;kW", "{s:%R};{v}")) == DAY


@pytest.mark.parametrize(
    "title",
    ["Bericht 17.06.25", "17.06.25", "Report 20250617", "load_20250617.csv", "Meter 20240101, 17.06.2025"],
)
def test_a_titles_date_may_be_short(read, title):
    assert read(table(f"{title}\nVersion 01.02.03\n\ntime;kW", "{s:%R};{v}")) == DAY


def test_each_days_table_may_have_a_short_date(read):
    text = table("Tag 16.06.25\ntime;kW", "{s:%R};{n}") + table("Tag 17.06.25\ntime;kW", "{s:%R};{v}")
    assert read(text) == DAY


def test_quarters_of_numbered_hours_may_run_down(read):
    rows = [f"{AUTUMN};H{n // 4 + 1}Q{n % 4 + 1};{value}" for n, value in enumerate(pattern(100))]
    assert read(lines("Fecha;Periodo;kW", rows), AUTUMN, 15) == pattern(100)


@pytest.mark.parametrize(
    "text",
    [
        table("Daily report 2025-06-17\nCreated 2025-06-18\nTime,Power (kW)", "{s:%R},{v}"),
        table("Date;17 June 2025\n\nHour;Power (kW)", "{n};{v}"),
        table("16.06.2025\nTime;kW", "{s:%R};{n}") + table("\n17.06.2025\nTime;kW", "{s:%R};{v}"),
        table("Time;kW\n2025-06-16", "{s:%R};{n}") + table("2025-06-17", "{s:%R};{v}"),
        *(
            f"Report for 17.06.2025\n\n;{';'.join(headings)}\nLoad (kW);{';'.join(map(str, values))}\n"
            for headings, values in (
                ([f"{h:02}:00" for h in range(24)], DAY),
                ([*(f"H{h}" for h in range(1, 25)), "Total"], [*DAY, 999]),
                ([f"H{h}Q{q}" for h in range(1, 25) for q in (1, 2, 3, 4)], [v for v in DAY for _ in "1234"]),
            )
        ),
    ],
    ids=range(7),
)
def test_a_days_report_takes_its_date_from_the_title(read, text):
    assert read(text) == DAY


def test_time_column_is_not_advised_where_it_cannot_help(read):
    with pytest.raises(InputError, match="no column holds dates") as refusal:
        read(table("time,kW", "{s:%R},{v}"))
    assert "time_column" not in str(refusal.value)


# JSON


@pytest.mark.parametrize(
    "inner",
    [
        lambda start: [{"w": n} for n in range(12)],
        lambda start: [{"id": 1, "strings": [{"w": 1}, {"w": 2}]}],
        lambda start: [{"at": start.isoformat(), "code": 3}] * (start.hour == 4),
    ],
)
def test_a_records_own_number_is_reached_whatever_lists_it_holds(read, inner):
    records = [{"t": s.isoformat(), "kw": DAY[s.hour], "more": inner(s)} for s, _ in moments()]
    assert read(json.dumps(records), column="kw") == DAY


def test_a_record_with_a_short_list_inside_is_a_row(read):
    strings = [{"id": "a", "pv": 1}, {"id": "b", "pv": 2}]
    rows = zip(moments(), DAY, strict=True)
    text = json.dumps(
        {"data": [{"time": s.isoformat(), "load": v, "strings": strings} for (s, _), v in rows]}
    )
    assert read(text, column="load") == DAY
    assert read(text, column=["strings.1.pv", "strings.2.pv"]) == [3] * 24
    assert read(text, column="pv", where={"id": "b"}) == [2] * 24


@pytest.mark.parametrize(
    "shape",
    [
        lambda times: [{"t": t, "power": {"kw": 1}} for t in times],
        lambda times: [[t, 1] for t in times],
        lambda times: {"t": times, "kw": [1] * len(times)},
        lambda times: {"kw": dict.fromkeys(map(str, times), 1)},
    ],
)
def test_json_past_the_row_limit_is_refused_before_it_is_parsed(read, monkeypatch, shape):
    monkeypatch.setattr(grid, "MAX_ROWS", 100)
    start = int(moments()[0][0].timestamp())
    allowed, too_long = (json.dumps(shape([start + 3600 * n for n in range(rows)])) for rows in (95, 105))
    assert read(allowed) == [1] * 24
    with pytest.raises(InputError, match="more than 100 rows"):
        read(too_long + " and no JSON at all")


def test_running_out_of_memory_is_explained(read, monkeypatch):
    def exhaust(*_):
        raise MemoryError

    monkeypatch.setattr(cache, "read_table", exhaust)
    with pytest.raises(InputError, match="not enough memory"):
        read(table("time,kW", "{s:%F %R},{v}"))


def test_values_keyed_by_time_keep_both_passes_of_the_repeated_hour(read):
    pairs = table("", '"{s:%F %R}": {v}', AUTUMN).splitlines()
    assert read(f'{{"kw": {{{", ".join(pairs)}}}}}', AUTUMN) == pattern(25)
