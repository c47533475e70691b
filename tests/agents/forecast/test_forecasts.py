import datetime as dt
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from agents.forecast.ridge import Past, predict
from agents.forecast.series import BAND_SPREADS, Subject, TooLittleHistory
from agents.series import Quantity, SeriesContext
from common.market.slots import Day
from tests.agents.site.building import prepare, refusal, site
from tests.shared_material import SHARED, needs_shared

BERLIN = "Europe/Berlin"


def hours(first, last, zone=BERLIN):
    return pd.date_range(first, last, freq="h", tz=zone, inclusive="left")


def forecast(
    history, date, routine=True, quantity=Quantity.POWER, warn=lambda text: None, slot_minutes=60, **more
):
    day = Day(dt.date.fromisoformat(date), str(history.index.tz), slot_minutes)
    subject = Subject.of({"history": history, **more}, quantity, routine)
    return subject.forecast(SeriesContext(day, Path(), None, warn), day.edges[0] - 10 * 3600)


def office(index):
    return pd.Series(
        np.where((index.day_of_week < 5) & (index.hour >= 8) & (index.hour < 17), 10.0, 2.0), index
    )


def test_nothing_after_the_gate_moves_a_forecast_and_the_last_hour_before_it_does():
    index = hours("2026-03-01", "2026-06-03")
    load = office(index) + np.random.default_rng(0).random(len(index))
    first = forecast(load, "2026-06-01")
    for since, moves in (("2026-05-31 14:00", False), ("2026-05-31 13:00", True)):
        other = forecast(load.where(index < pd.Timestamp(since, tz=BERLIN), 99.0), "2026-06-01")
        assert (other.values.tolist() != first.values.tolist()) == moves
        assert (other.spread.tolist() != first.spread.tolist()) == moves


def test_a_row_that_ends_after_the_gate_is_not_known():
    load = pd.Series(5.0, pd.date_range("2026-05-01", "2026-06-03", freq="4h", tz="UTC"))
    load[pd.Timestamp("2026-05-31 12:00", tz="UTC")] = 500.0
    assert forecast(load, "2026-06-01").values == pytest.approx([5] * 24)


@pytest.mark.parametrize("date", ["2026-03-28", "2026-03-29", "2026-03-30", "2026-10-25", "2026-10-26"])
def test_a_load_keeps_its_week_and_its_clock_through_a_clock_change_and_gaps(date):
    load = office(hours("2026-01-01", "2026-11-01"))
    gappy = load.mask(np.random.default_rng(1).random(len(load)) < 0.2).drop(
        load["2026-03-10":"2026-03-13"].index
    )
    assert forecast(gappy, date).values == pytest.approx(load[date].to_numpy(), abs=0.5)


def test_the_sun_does_not_follow_the_clock():
    index = hours("2026-02-01", "2026-04-01")
    sun = pd.Series(np.where(index.tz_convert("UTC").hour == 11, 4.0, 0.0), index)
    for date in ("2026-03-29", "2026-03-30"):
        made = forecast(sun, date, routine=False)
        assert made.values == pytest.approx(sun[date].to_numpy())


@pytest.mark.parametrize("slot_minutes", [5, 15, 60])
def test_two_days_are_enough_and_the_spread_then_owns_up_to_how_little_is_known(slot_minutes):
    made = forecast(
        office(hours("2026-06-01 14:00", "2026-06-03 14:00")), "2026-06-04", slot_minutes=slot_minutes
    )
    assert made.values[:: 60 // slot_minutes] == pytest.approx([2] * 8 + [10] * 9 + [2] * 7)
    assert made.spread.min() > 0.5


def test_a_few_hours_are_not_and_a_history_that_has_stopped_gets_a_warning():
    with pytest.raises(TooLittleHistory, match="there are 6 hours"):
        forecast(office(hours("2026-06-03 08:00", "2026-06-09")), "2026-06-04")
    warnings = []
    forecast(office(hours("2026-05-01", "2026-05-25")), "2026-06-04", warn=warnings.append)
    assert "check what records it" in warnings[0]


def test_the_spread_is_that_of_the_errors():
    index = hours("2026-01-01", "2026-06-01")
    noise = np.where(index.hour < 12, 0.5, 2.0) * np.random.default_rng(2).normal(size=len(index))
    made = forecast(pd.Series(-3 + noise, index), "2026-06-01", quantity=Quantity.TEMPERATURE)
    assert (made.spread[:12].mean(), made.spread[12:].mean()) == pytest.approx((0.5, 2.0), rel=0.15)
    assert made.values.max() < 0


@pytest.mark.parametrize("kind", ["plant", "heating"])
def test_given_the_weather_a_forecast_follows_it(kind):
    index = hours("2026-03-01", "2026-06-11", "UTC")
    daily = np.random.default_rng(3).uniform(0.2, 1.0, len(index) // 24).repeat(24)
    weather = pd.Series(daily * (900 * (abs(index.hour - 12) < 5) if kind == "plant" else 15), index)
    actual = 0.005 * weather if kind == "plant" else 8 - 0.4 * weather

    def error(**more):
        dates = [f"2026-06-{day:02}" for day in range(1, 11)]
        return np.mean(
            [
                np.abs(forecast(actual, date, kind == "heating", **more).values - actual[date]).mean()
                for date in dates
            ]
        )

    assert error(weather_forecast=weather) < 0.1 * error()


@needs_shared
@pytest.mark.parametrize("file", ["load_citylearn_17homes_hourly.csv", "pv_citylearn_17homes_hourly.csv"])
def test_it_beats_the_fortnights_mean_on_measured_homes(file):
    table = pd.read_csv(SHARED / "data" / file, index_col=0, parse_dates=True).tz_convert("Etc/GMT+8")
    errors, inside = np.zeros(2), []
    for name in table.columns[:6]:
        subject = Subject.of({"history": table[name]}, Quantity.POWER, file.startswith("load"))
        for date in pd.date_range("2016-08-29", "2017-07-30", freq="4D").date:
            day, actual = Day(date, "Etc/GMT+8"), table[name][str(date)].to_numpy()
            made = subject.forecast(SeriesContext(day, Path(), None, print), day.edges[0] - 10 * 3600)
            known = table[name][: f"{date - dt.timedelta(1)} 13:00"].tail(14 * 24)
            errors += [
                ((actual - each) ** 2).sum() for each in (made.values, known.groupby(known.index.hour).mean())
            ]
            inside += (np.abs(actual - made.values) <= BAND_SPREADS * made.spread)[actual > 0].tolist()
    assert errors[0] < errors[1]
    assert 0.7 < np.mean(inside) < 0.9


def test_a_site_file_plans_on_the_history_of_each_kind_of_series(tmp_path):
    rows = (f"{time.isoformat()},3000,2,-5,12\n" for time in hours("2016-04-01", "2016-04-11 14:00"))
    (tmp_path / "past.csv").write_text("time,load (W),shift (kW),air (°C),wind (m/s)\n" + "".join(rows))
    load, shift, air, wind = ({"history": {"file": "past.csv", "column": column}} for column in (2, 3, 4, 5))
    pump = {"max_kw": 9, "cop": 3, "outdoor_c": air, "heat_loss_kw_per_c": 0.2, "heat_capacity_kwh_per_c": 9}
    tables = site(
        load=load,
        renewables={"wind": {"speed_m_per_s": wind, "rated_kw": 7}},
        flexible_loads={"preferred_kw": shift, "max_kw": shift, "discomfort": 1},
        heat_pumps=pump | {"min_c": 20, "max_c": 22, "initial_c": 20},
    )
    read = prepare(tables, folder=tmp_path).site
    found = (
        read.loads[0].power_kw,
        read.flexible_loads[0].max_kw,
        read.heat_pumps[0].outdoor_c,
        read.renewables[0].available_kw,
    )
    assert np.array(found) == pytest.approx(np.array([[3], [2], [-5], [7]]).repeat(24, axis=1))


@pytest.mark.parametrize(
    ("series", "words"),
    [
        ({"history": 5}, "history needs times"),
        ({"history": {"file": "gone.csv"}}, "gone.csv: there is no such file"),
        ({"history": {"file": "gone.csv", "colum": 1}}, "did you mean 'column'"),
        ({"history": {"file": "gone.csv"}, "weather": 1}, "did you mean 'weather_forecast'"),
        ({"history": {"file": "gone.csv"}, "forecaster": "mine"}, "must be a function"),
    ],
)
def test_a_bad_forecast_table_is_named_with_its_key(series, words):
    text = refusal(site(load=series))
    assert "loads['base'].power_kw" in text and words in text


@pytest.mark.parametrize("days", range(2, 9))
def test_a_short_history_is_never_blown_up_by_a_feature_that_it_has_hardly_seen(days):
    """An office that is open from 8:00 to 17:00 on about half of its days."""
    for seed in range(20):
        rng = np.random.default_rng(seed)
        table = 1 + rng.uniform(0, 0.01, (days + 1, 24))
        table[:, 8:17] += rng.choice([0, 9], (days + 1, 1))
        table[-1] = table[-2, 14:] = np.nan
        assert predict(Past(table, np.arange(days + 1) % 7, None, 1, 14)).mean.max() < 1.5 * 10
