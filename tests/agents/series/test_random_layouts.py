import contextlib
import csv
import datetime as dt
import io

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from common.errors import InputError
from tests.agents.series.reading import AUTUMN, BERLIN, SPRING, Reader, moments, table

DAYS = st.sampled_from(
    [
        (SPRING, BERLIN),
        (AUTUMN, BERLIN),
        ("2024-11-03", "America/New_York"),
        ("2024-10-06", "Australia/Sydney"),
    ]
) | st.tuples(
    st.dates(dt.date(2001, 1, 1), dt.date(2032, 1, 1)).map(str),
    st.sampled_from([BERLIN, "Asia/Kolkata", "UTC"]),
)
DATES = ["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y", "%b %d, %Y"]
CLOCKS = ["%H:%M", "%H:%M:%S", "%I:%M %p"]


@st.composite
def time_columns(draw):
    date, clock = draw(st.sampled_from(DATES)), draw(st.sampled_from(CLOCKS))
    both = f"{date} {clock}"
    return draw(
        st.sampled_from(
            [
                {"Time": lambda s, e: s.isoformat()},
                {"Time": lambda s, e: f"{s.astimezone(dt.UTC):%Y-%m-%dT%H:%M:%SZ}"},
                {"Time": lambda s, e: str(int(s.timestamp() * 1000))},
                {"Time": lambda s, e: f"{s:{both}}"},
                {"Period end": lambda s, e: f"{e:{both}}"},
                {"Interval": lambda s, e: f"{s:{both}} - {e:{both}}"},
                {"From": lambda s, e: f"{s:{both}}", "To": lambda s, e: f"{e:{both}}"},
                {"Date": lambda s, e: f"{s:{date}}", "Time": lambda s, e: f"{s:{clock}}"},
                {"Date": lambda s, e: f"{s:{date}}", "Time": lambda s, e: f"{s:{clock}} - {e:{clock}}"},
            ]
        )
    )


@settings(max_examples=100, deadline=None)
@given(data=st.data(), day=DAYS, minutes=st.sampled_from([15, 30, 60]), columns=time_columns())
def test_a_series_written_in_an_ordinary_layout_reads_back(tmp_path_factory, data, day, minutes, columns):
    def pick(*choices):
        return data.draw(st.sampled_from(choices))

    date, zone = day
    spans = moments(str(dt.date.fromisoformat(date) - dt.timedelta(days=1)), minutes, 3, zone)
    numbers = (
        np.random.default_rng(data.draw(st.integers(0, 999))).integers(-50_000, 500_000, len(spans)) / 100
    )
    unit, factor = pick(("W", 1e-3), ("kW", 1), ("MW", 1e3), ("kWh", 60 / minutes), ("Wh", 0.06 / minutes))
    marks, style = pick({}, {44: ".", 46: ","}), pick(".2f", ",.2f", "g")
    name = pick(f"Wärme ({unit})", f"heat_{unit.lower()}", f"HEAT [{unit}]")
    rows = [
        [*(write(*span) for write in columns.values()), format(number, style).translate(marks)]
        for span, number in zip(spans, numbers, strict=True)
    ]
    rows = [[*columns, name], *rows[:: pick(1, -1)]]
    if pick(False, True):
        rows = [[row[-1], "ok" if n else "Status", *row[:-1]] for n, row in enumerate(rows)]
    rows.insert(data.draw(st.integers(1, len(rows))), [])
    rows = [*pick([], [["Report"], ["Meter", "4711"], []]), *rows, *pick([], [[], ["Total", "1"]])]
    text = io.StringIO()
    dialect = {"delimiter": pick(*",;\t|"), "lineterminator": pick("\n", "\r\n")}
    csv.writer(text, quoting=pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL), **dialect).writerows(rows)
    content = text.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252"))

    values = Reader(tmp_path_factory.mktemp("layout"))(content, date, minutes, zone)

    today = [str(start.date()) == date for start, _ in spans]
    assert values == approx(numbers[today] * factor)


SAMPLES = [
    table("time,kWh", "{s:%Y-%m-%d %H:%M},{v}", AUTUMN),
    table("Date;Hour;W", "{s:%d/%m/%Y};{n};{v}", AUTUMN),
    table("MTU,kW", '"{s:%d.%m.%Y %H:%M} - {e:%d.%m.%Y %H:%M}",{v}', AUTUMN),
    "[" + table("", '{{"start": {t}, "kW": {v}}},', AUTUMN)[:-2] + "]",
]


@settings(max_examples=120, deadline=None)
@given(
    text=st.sampled_from(SAMPLES),
    edits=st.lists(
        st.tuples(
            st.integers(0, 700), st.sampled_from([0, 1, 3, 40, 9999]), st.text('019,;.-:"\n eé', max_size=4)
        ),
        min_size=1,
        max_size=4,
    ),
)
def test_a_damaged_file_gives_finite_values_or_a_refusal(tmp_path_factory, text, edits):
    for at, length, typed in edits:
        text = text[:at] + typed + text[at + length :]
    with contextlib.suppress(InputError):
        values = Reader(tmp_path_factory.mktemp("damaged"))(text, AUTUMN)
        assert len(values) == 25
        assert np.isfinite(values).all()
