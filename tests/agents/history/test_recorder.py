import datetime as dt
import json

import numpy as np
import pytest

from agents.history.recorder import Recorder
from agents.history.store import KEPT_DAYS, History
from common.errors import GridpactError, InputError
from common.market.slots import Day

DAY = Day(dt.date(2026, 6, 2), "Europe/Berlin", 15)
START = int(DAY.edges[0])


def record(state, readings, tick=30):
    """`readings` are seconds from the day's start, each with the meter's power or None."""
    recorder = Recorder(History(state))
    for seconds, kw in readings:
        recorder.add(START + seconds, tick, {} if kw is None else {"meter": kw}, {})
    return recorder


def test_a_reading_stands_for_the_time_since_the_one_before(tmp_path):
    record(tmp_path, [(0, 99.0), (600, 3.0), (1200, 6.0), (1800, -3.0)], tick=600)
    # Ten minutes at 3 kW and five at 6 kW; then five at 6 kW and ten at -3 kW.
    assert History(tmp_path).meter_kw(DAY)[:2].tolist() == [4.0, 0.0]


@pytest.mark.parametrize(
    ("date", "zone", "hours"),
    [
        ("2026-10-25", "Europe/Berlin", 25),
        ("2026-03-29", "Europe/Berlin", 23),
        ("2026-06-02", "Asia/Kathmandu", 24),
    ],
)
def test_a_whole_day_keeps_its_energy_in_any_zone(tmp_path, date, zone, hours):
    day, recorder = Day(dt.date.fromisoformat(date), zone, 60), Recorder(History(tmp_path))
    for tick in range(hours * 12 + 1):
        recorder.add(day.edges[0] + 300 * tick, 300, {"meter": float((tick - 1) // 12)}, {})
    assert History(tmp_path).meter_kw(day).tolist() == list(range(hours))


def test_two_lost_readings_are_bridged_and_three_leave_the_slot_without_one(tmp_path):
    lost = {120, 150, 1020, 1050, 1080}
    record(tmp_path, [(seconds, None if seconds in lost else 2.0) for seconds in range(0, 2701, 30)])
    np.testing.assert_equal(History(tmp_path).meter_kw(DAY)[:4], [2.0, np.nan, 2.0, np.nan])


def test_a_crash_costs_only_the_slot_in_which_it_falls(tmp_path):
    record(tmp_path, [(seconds, 1.0) for seconds in range(0, 1000, 30)])
    record(tmp_path, [(seconds, 5.0) for seconds in range(1020, 2701, 30)])
    np.testing.assert_equal(History(tmp_path).meter_kw(DAY)[:3], [1.0, np.nan, 5.0])


def test_a_clock_that_is_set_back_rewrites_nothing(tmp_path):
    times = range(0, 901, 30)
    record(tmp_path, [*((seconds, 1.0) for seconds in times), *((seconds, 7.0) for seconds in times)])
    assert History(tmp_path).meter_kw(DAY)[0] == 1.0


def test_what_a_full_disk_refused_is_written_later(tmp_path, monkeypatch):
    recorder = record(tmp_path, [(0, 1.0)], tick=900)
    with monkeypatch.context() as patch, pytest.raises(GridpactError):
        patch.setattr("os.fsync", lambda _: (_ for _ in ()).throw(OSError(28, "No space left on device")))
        recorder.add(START + 900, 900, {"meter": 2.0}, {})
    recorder.add(START + 1800, 900, {"meter": 3.0}, {})
    assert History(tmp_path).meter_kw(DAY)[:2].tolist() == [2.0, 3.0]


def test_only_the_days_that_forecasts_and_corrections_need_are_kept(tmp_path, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)
    record(tmp_path, [(86_400 * day, 1.0) for day in range(KEPT_DAYS + 20)])
    names = sorted(path.name for path in (tmp_path / "history").iterdir())
    assert len(names) == KEPT_DAYS + 1 and names[0] == "2026-06-20.json"


def test_a_damaged_day_is_a_gap_and_a_newer_one_is_left_alone(tmp_path):
    record(tmp_path, [(0, 1.0), (900, 1.0)], tick=900)
    (path,) = (tmp_path / "history").iterdir()
    path.write_text(path.read_text()[:50])
    assert np.isnan(History(tmp_path).meter_kw(DAY)).all()
    path.write_text(json.dumps({"format": 2}))
    with pytest.raises(InputError, match="needs a newer gridpact"):
        record(tmp_path, [(1800, 1.0)])
    assert json.loads(path.read_text()) == {"format": 2}
