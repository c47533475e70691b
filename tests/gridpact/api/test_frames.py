import datetime as dt

import numpy as np
import pandas as pd
import pytest

import gridpact
from tests.gridpact.studies.pair import BAR, write_pair
from tests.processes import keyed_community

GRID = {"import_limit_kw": 100, "export_limit_kw": 100, "buy_price": 0.3, "sell_price": 0.1}


def quarter_hours(kw):
    return pd.Series(kw, pd.date_range("2026-10-24", "2026-11-02", freq="15min", tz="Europe/Berlin"), float)


def user(load_kw):
    return {"grid": GRID, "loads": [{"name": "base", "power_kw": load_kw}]}


def neighbours(load_kw, **keys):
    """Each kWh of the load, up to 20 kW, saves 0.20."""
    sunny = {"grid": GRID, "renewables": [{"name": "pv", "available_kw": 20}]}
    members = [
        {"name": "sunny", "trade_limit_kw": np.int64(50), "site": sunny},
        {"name": "shop", "trade_limit_kw": 50, "site": user(load_kw)},
    ]
    basics = {"name": "n", "timezone": "Europe/Berlin", "currency": "EUR", "members": members}
    return gridpact.Community(**basics | keys)


@pytest.mark.parametrize("central", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_day_the_clocks_go_back_has_25_local_hours_in_every_frame(central):
    day = gridpact.clear_day(neighbours(quarter_hours(10)), dt.date(2026, 10, 25), central=central)
    assert day.status == ("central" if central else "agreed")
    assert day.members["saving"].to_dict() == pytest.approx({"sunny": 25, "shop": 25}, abs=0.01)
    hours = list(pd.date_range("2026-10-25", periods=25, freq="h", tz="Europe/Berlin"))
    for frame in (day.trades_kw, day.price_per_kwh, day.schedule("shop")):
        assert (list(frame.index), str(frame.index.tz)) == (hours, "Europe/Berlin")
    assert list(day.trades_kw["shop"]) == pytest.approx([10] * 25, abs=0.01)
    assert list(day.schedule("shop", alone=True)["import_kw"]) == pytest.approx([10] * 25, abs=1e-4)


def test_changing_a_series_afterwards_does_not_change_the_community():
    load_kw = quarter_hours(10)
    community = neighbours(load_kw)
    load_kw[:] = 0
    assert gridpact.clear_day(community, "2026-10-24").saving == pytest.approx(48, abs=0.01)


def test_a_loaded_community_finds_its_series_from_another_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(write_pair(tmp_path))
    community = gridpact.load_community("community.toml")
    monkeypatch.chdir(tmp_path.parent)
    assert gridpact.clear_day(community, "2026-01-30").saving == pytest.approx(86.4, **BAR)


def test_no_agreement_gives_the_stand_alone_schedules_and_a_warning(caplog):
    day = gridpact.clear_day(neighbours(10, market={"max_rounds": 1}), "2026-10-24")
    assert (day.status, day.saving) == ("no_agreement", 0)
    assert day.reason in caplog.text
    assert day.price_per_kwh.isna().all()


def test_a_study_gives_frames_by_day_member_and_month_and_resumes(tmp_path):
    load_kw, steps = quarter_hours(10), []
    load_kw["2026-10-29"], load_kw["2026-10-30 12:00"], load_kw["2026-11-01"] = 5, np.nan, 20

    def run():
        options = {
            "out": tmp_path,
            "workers": 1,
            "contributions": True,
            "progress": lambda *n: steps.append(n),
        }
        return gridpact.run_study(neighbours(load_kw), "2026-10-29", "2026-11-01", **options)

    study = run()
    assert steps == [(1, 4), (2, 4), (3, 4), (4, 4)]
    assert list(study.bad_days["date"]) == [pd.Timestamp("2026-10-30")]
    assert list(study.days.groupby("date")["saving"].sum()) == pytest.approx([24, 48, 96], abs=0.01)
    assert list(study.months["saving"]) == pytest.approx([72, 96], abs=0.01)
    assert study.months.loc["2026-11", "days"] == 1
    shop = study.members.loc[
        "shop", ["saving", "contribution", "daily_saving_median", "peak_import_alone_kw"]
    ]
    assert list(shop) == pytest.approx([84, 168, 24, 20], abs=0.01)
    assert np.isnan(study.members.loc["sunny", "self_sufficiency"])
    pd.testing.assert_frame_equal(run().days, study.days)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gridpact.load_community("nowhere.toml"), "cannot read .*nowhere.toml"),
        (lambda: gridpact.clear_day("community.toml", "2026-01-01"), "as load_community returns"),
        (lambda: gridpact.clear_day(neighbours(1), 20260101), "date is 20260101"),
        (lambda: gridpact.clear_day(neighbours(quarter_hours(1)), "2027-01-01"), "shop: .*not 2027-01-01"),
        (lambda: gridpact.run_study(neighbours(1), "2026-01-01", "2026-13-01"), "last: '2026-13-01'"),
        (lambda: gridpact.run_study(neighbours(1), "2026-01-01", "2026-01-01", workers=0), "workers is 0"),
        (lambda: neighbours(1, market={"sharng": "equal"}), "did you mean 'sharing'"),
        (lambda: neighbours(1, members={"a": {}}), "members should be a list"),
        (lambda: neighbours(1, members=[{"name": "a", "trade_limit_kw": 1}]), r"\['a'\].site is missing"),
    ],
)
def test_a_wrong_argument_is_an_input_error_that_names_it(call, message):
    with pytest.raises(gridpact.InputError, match=message):
        call()


def test_an_agent_that_finds_no_house_returns_its_stand_alone_schedule(tmp_path, capsys):
    file = keyed_community(tmp_path, {"shop": "unused.toml", "other": "unused.toml"})
    own = {"name": "shop", "site": user(quarter_hours(7)), "key": tmp_path / "shop.key"}
    day = gridpact.run_agent(file, "2026-10-24", **own, state=tmp_path / "state", wait_seconds=1)
    assert day.status == "no_agreement"
    assert list(day.schedule("shop")["import_kw"]) == pytest.approx([7] * 24, abs=1e-4)
    assert (tmp_path / "state/2026-10-24/report.html").exists()
    assert capsys.readouterr().out == ""
