"""A starting level from a controller's file. The day is 2016-04-12 in Berlin."""

import pytest

from tests.agents.site.building import prepare, refusal, site


def battery(**report):
    level = {"file": "level.csv", **report}
    return site(batteries={"capacity_kwh": 20, "charge_kw": 5, "discharge_kw": 5, "initial_kwh": level})


@pytest.mark.parametrize(
    ("text", "level"),
    [
        ("time,kwh\n2016-04-11T13:45:00+02:00,7.5\n", 7.5),
        ("\ufeffTime, Percent\r\n2016-04-11 13:45, 40\r\n", 8),
        ("time,kwh\n2016-04-11T22:00Z,3\n2016-04-10T12:00Z,1\n2016-04-11T22:01Z,9\n", 3),
    ],
)
def test_battery_starts_from_the_last_reading_before_the_day(tmp_path, text, level):
    (tmp_path / "level.csv").write_bytes(text.encode())
    assert prepare(battery(), folder=tmp_path).site.batteries[0].initial_kwh == level


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "cannot read"),
        ("", "first line must be time,kwh or time,percent"),
        ("7.5", "starts with '7.5'"),
        (
            "time,kwh\n2016-04-10T14:00,7\n",
            "line 2: the latest reading, at 2016-04-10T14:00, is 34.0 hours old",
        ),
        ("time,kwh\n2016-04-12T14:00,7\n", "no reading from before 2016-04-12"),
        ("time,kwh\nyesterday,7\n", "line 2: 'yesterday' is not a time"),
        ("time,kwh\n2016-04-11T12:00,7\n2016-04-11T14:00,nan\n", "line 3: 'nan' is not a number"),
        ("time,kwh\n2016-04-11T14:00,7,5\n", "'7,5' is not a number"),
        ("time,percent\n2016-04-11T14:00,110\n", "'110' is not a number from -5 to 105"),
        ("time,kwh\n2016-04-11T14:00,63\n", "initial_kwh is 63, above capacity_kwh of 20"),
    ],
)
def test_stale_or_bad_reading_is_refused(tmp_path, text, message):
    if text is not None:
        (tmp_path / "level.csv").write_text(text)
    assert message in refusal(battery(), folder=tmp_path)


def test_max_age_hours_admits_an_older_reading(tmp_path):
    (tmp_path / "level.csv").write_text("time,kwh\n2016-04-10T14:00,7\n")
    assert prepare(battery(max_age_hours=36), folder=tmp_path).site.batteries[0].initial_kwh == 7
    assert "did you mean 'max_age_hours'" in refusal(battery(max_age=36), folder=tmp_path)


def test_building_starts_from_a_reported_temperature(tmp_path):
    (tmp_path / "room.csv").write_text("time,c\n2016-04-11T14:00,20.7\n")
    pump = {"max_kw": 9, "cop": 3, "outdoor_c": 5, "heat_loss_kw_per_c": 0.4, "heat_capacity_kwh_per_c": 4}
    pump |= {"min_c": 20, "max_c": 22, "initial_c": {"file": "room.csv"}}
    assert prepare(site(heat_pumps=pump), folder=tmp_path).site.heat_pumps[0].initial_c == 20.7
