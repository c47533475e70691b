from dataclasses import replace

import numpy as np
import pytest

from agents.history.sites import with_history
from agents.history.store import History
from agents.service.live_days import read_today
from agents.service.meter_folder import MeterSource
from agents.site.prepare import prepare_site
from agents.steer.signals import AssetKey, Measurement
from common.errors import InputError
from tests.agents.history.home import COMMUNITY, DAY, TABLES, record, source, usual

LOAD_KW, SUN_KW = [0.5] * 18 + [2.0] * 6, [0.0] * 10 + [3.0] * 6 + [0.0] * 8


@pytest.fixture(autouse=True)
def _no_waiting_for_the_disk(monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)


def planned(state, site=None):
    site = with_history(site or source(), History(state), DAY)
    return prepare_site(site, COMMUNITY, "home", DAY, print).site


def test_a_site_with_no_files_is_planned_from_its_history(tmp_path):
    record(tmp_path, -72, -10)
    site = planned(tmp_path)
    assert site.loads[0].power_kw == pytest.approx(LOAD_KW)
    assert site.renewables[0].available_kw == pytest.approx(SUN_KW)
    assert site.batteries[0].initial_kwh == pytest.approx(6.5)


def test_nothing_after_the_gate_reaches_the_forecast_and_no_later_level_the_start(tmp_path):
    def look(seconds):
        hour = (seconds - DAY.edges[0]) / 3600
        return replace(usual(seconds, 6.5 if hour <= 0 else 1.0), **({"meter_kw": 9.0} if hour > -10 else {}))

    record(tmp_path, -72, 12, look)
    site = planned(tmp_path)
    assert site.loads[0].power_kw == pytest.approx(LOAD_KW)
    assert site.batteries[0].initial_kwh == pytest.approx(6.5)


def test_a_new_site_plans_nothing_but_can_be_steered(tmp_path):
    assert read_today(source(), COMMUNITY, "home", tmp_path, DAY).loads[0].power_kw.tolist() == [0.0] * 24
    record(tmp_path, -14, -10)
    with pytest.raises(InputError, match=r"about a day of history .* there are 4 hours"):
        planned(tmp_path)
    assert read_today(source(), COMMUNITY, "home", tmp_path, DAY).loads[0].power_kw.tolist() == [0.5] * 24


def test_a_level_that_is_over_a_day_old_stops_the_plan(tmp_path):
    record(tmp_path, -72, -25)
    with pytest.raises(InputError, match=r"batteries\['battery'\].initial_kwh: no level was recorded"):
        planned(tmp_path)


def test_a_load_with_its_own_reading_is_taken_off_the_rest(tmp_path):
    site = source(loads=[*TABLES["loads"], {"name": "freezer", "power_kw": {"history": "live"}}])

    def look(seconds):
        snapshot = usual(seconds)
        return replace(snapshot, assets={**snapshot.assets, AssetKey("loads", "freezer"): Measurement(0.2)})

    record(tmp_path / "measured", -72, -10, look, site)
    house, freezer = planned(tmp_path / "measured", site).loads
    assert house.power_kw == pytest.approx(np.array(LOAD_KW) - 0.2)
    assert freezer.power_kw == pytest.approx([0.2] * 24)
    record(tmp_path / "unmeasured", -72, -10, usual, site)
    with pytest.raises(InputError, match="cannot tell them apart"):
        planned(tmp_path / "unmeasured", site)


def test_settlement_takes_the_recorded_meter_with_its_gaps_and_waits_for_none_of_them(tmp_path):
    record(tmp_path, 0, 5)
    assert not MeterSource.read(source(), tmp_path).is_final(DAY)
    record(tmp_path, 8, 25)
    meter = MeterSource.read(source(), tmp_path)
    expected_kw = np.subtract(LOAD_KW, SUN_KW) + 0.25
    expected_kw[5:8] = np.nan
    np.testing.assert_equal(meter.inflow_kw(DAY, []), expected_kw)
    assert meter.is_final(DAY)


def test_a_meter_file_rules_over_the_recording(tmp_path):
    record(tmp_path, 0, 25)
    file = tmp_path / "meter.csv"
    file.write_text("time,kW\n" + "".join(f"{start.isoformat()},4\n" for start in DAY.starts))
    meter = MeterSource.read(source(meter={"inflow_kw": {"file": str(file)}}), tmp_path)
    assert meter.inflow_kw(DAY, []).tolist() == [4.0] * 24
