import datetime as dt

import pytest

from common.market.community import parse_community
from common.market.gates import begins, gate, next_date
from common.system.service import days_owed


def community(timezone, gate_time="14:00"):
    return parse_community(
        f'name = "x"\ntimezone = "{timezone}"\ncurrency = "EUR"\n[market]\ngate_time = "{gate_time}"\n'
        '[[members]]\nname = "a"\ntrade_limit_kw = 1',
        "test",
    )


def utc(text):
    return dt.datetime.fromisoformat(text + "Z").timestamp()


@pytest.mark.parametrize(
    ("timezone", "gate_time", "date", "expected"),
    [
        ("Europe/Berlin", "14:00", "2026-03-29", "2026-03-28 13:00"),
        ("Europe/Berlin", "14:00", "2026-03-30", "2026-03-29 12:00"),
        ("Europe/Berlin", "02:30", "2026-03-30", "2026-03-29 01:30"),  # skipped: 03:30 summer time
        ("Europe/Berlin", "02:30", "2026-10-26", "2026-10-25 00:30"),  # repeated: still in summer time
        ("America/Nuuk", "23:30", "2025-03-30", "2025-03-30 00:30"),  # 23:00 jumps to midnight: 22:30
        ("America/Havana", "00:00", "2025-03-10", "2025-03-09 05:00"),  # a day with no midnight
    ],
)
def test_the_gate_is_on_the_day_before_in_local_time(timezone, gate_time, date, expected):
    assert gate(community(timezone, gate_time), dt.date.fromisoformat(date)) == utc(expected)


@pytest.mark.parametrize("timezone", ["Europe/Berlin", "America/Nuuk", "America/Havana", "America/Santiago"])
@pytest.mark.parametrize("gate_time", ["00:00", "00:30", "02:30", "23:00", "23:30"])
def test_every_day_of_a_year_has_a_gate_at_which_it_is_the_next_day(timezone, gate_time):
    place = community(timezone, gate_time)
    for date in (dt.date(2025, 1, 1) + dt.timedelta(days) for days in range(365)):
        assert next_date(place, gate(place, date)) == date
        assert next_date(place, begins(place, date) - 1) == date
        assert next_date(place, begins(place, date)) > date


def test_days_are_owed_from_the_first_start_and_for_a_year_at_most(tmp_path):
    assert days_owed(tmp_path, dt.date(2026, 2, 28)) == []
    assert days_owed(tmp_path, dt.date(2026, 3, 2)) == [dt.date(2026, 2, 28), dt.date(2026, 3, 1)]
    assert days_owed(tmp_path, dt.date(1970, 1, 2)) == []
    assert len(days_owed(tmp_path, dt.date(2099, 1, 1))) == 366
