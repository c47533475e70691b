"""Replays through the Python API. Unless a test says otherwise sites buy at 0.30 and sell at 0.10."""

import json

import numpy as np
import pandas as pd
import pytest

import gridpact
from tests.agents.site.building import hourly, site
from tests.gridpact.communities import community

BERLIN = "Europe/Berlin"
BATTERY = {"capacity_kwh": 10, "charge_kw": 5, "discharge_kw": 5, "initial_kwh": 0}
HOURS = pd.date_range("2026-10-10", "2026-10-31", freq="h", tz=BERLIN)


def replay(sites, first, last, market=None, **options):
    return gridpact.run_replay(community(sites, **market or {}), first, last, **{"workers": 1} | options)


def test_a_battery_carries_the_sun_into_the_night():
    # From the second day on, 8 of the roof's 15 kWh serve the night, and trading gains 0.20 on the other 7.
    sites = {"a": site(load=hourly(0, h0_8=1), sun=hourly(0, h10_15=3), batteries=BATTERY), "b": site(load=1)}
    done = replay(sites, "2026-06-01", "2026-06-09")
    daily = done.days.groupby("date")[["alone", "community"]].sum()
    assert (daily["alone"] - daily["community"]).tolist() == pytest.approx([1.4] * 9, abs=0.02)
    # The roof gives 135 of 9 × 32 kWh. The last day's 14 hours from 10:00 leave one of them to export.
    assert done.costs["hindsight"] == pytest.approx(0.3 * (9 * 32 - 134) - 0.1, abs=0.01)
    # On factory settings 10 kWh are left in the battery.
    assert done.members["factory"].tolist() == pytest.approx([0.3 * 8 - 0.1 * (135 - 64 - 10), 0.3 * 9 * 24])


def test_a_wrong_forecast_is_paid_for_on_the_meter():
    # The shop has taken 4 kW for weeks and buys them from the farm at 0.20, but today it is shut.
    load = pd.Series(np.where(pd.Timestamp("2026-10-20", tz=BERLIN) > HOURS, 4.0, 0.0), HOURS)
    done = replay({"farm": site(sun=4), "shop": site(load=load)}, "2026-10-20", "2026-10-20")
    assert done.members.loc["shop"].tolist() == pytest.approx([0, 0, 96 * (0.2 - 0.1)], abs=0.02)
    assert done.members.loc["farm"].tolist() == pytest.approx([-9.6, -9.6, -19.2], abs=0.02)
    shop = done.slots[done.slots["member"] == "shop"]
    assert (shop["meter_kw"].max(), shop["trade_kw"].min()) == pytest.approx((0, 4), abs=0.01)


def test_on_meters_a_neighbour_takes_up_the_wrong_forecast():
    # The shop is shut and the mill, which never took anything, runs. Nothing need go to the grid.
    before = pd.Timestamp("2026-10-20", tz=BERLIN) > HOURS
    loads = {name: pd.Series(4.0 * on, HOURS) for name, on in (("shop", before), ("mill", ~before))}
    sites = {"farm": site(sun=4)} | {name: site(load=load) for name, load in loads.items()}
    firm, metered = (
        replay(sites, "2026-10-20", "2026-10-20", {"topology": "pool", "settlement": settlement})
        for settlement in ("firm", "metered")
    )
    assert (firm.costs["community"], metered.costs["community"]) == pytest.approx((19.2, 0), abs=1e-3)
    shared_kw = metered.slots.pivot(index="start", columns="member", values="shared_kw")
    assert np.allclose(shared_kw[["farm", "mill", "shop"]], [-4, 4, 0])


def test_a_peak_is_billed_once_in_each_month_in_every_cost():
    sites = {
        name: site(load=hourly(2, **{hour: 10}), grid={"peak_price_per_kw": 10})
        for name, hour in (("a", "h18"), ("b", "h8"))
    }
    costs = replay(sites, "2026-06-27", "2026-07-01").costs - 2 * 5 * 56 * 0.3
    assert costs.tolist() == pytest.approx([400, 400, 400, 240, 240], abs=0.05)


def everything(changed_from=None, prices_from=None):
    """Every kind of asset on noisy series, which are others from the given times on."""
    rng = np.random.default_rng(0)

    def noisy(shape, since=changed_from):
        values = pd.Series(np.asarray(shape)[HOURS.hour] * rng.uniform(0.6, 1.4, len(HOURS)), HOURS)
        return values.where(pd.Timestamp(since, tz=BERLIN) > HOURS, 1.3 * values) if since else values

    grid, shift = (
        {"buy_price": noisy(hourly(0.25, h17_21=0.5), prices_from), "sell_price": 0.05},
        noisy([2] * 24),
    )
    car = {
        "capacity_kwh": 60,
        "charge_kw": 11,
        "stays": [{"arrive": "17:00", "depart": "07:00", "arrival_kwh": 30, "departure_kwh": 45}],
    }
    pump = {
        "max_kw": 6,
        "cop": 3,
        "outdoor_c": noisy([6] * 24),
        "heat_loss_kw_per_c": 0.2,
        "heat_capacity_kwh_per_c": 9,
    }
    return {
        "home": site(noisy([1] * 24), noisy(hourly(0, h9_16=5)), grid, batteries=BATTERY, vehicles=car),
        "barn": site(
            noisy([2] * 24),
            None,
            grid | {"peak_price_per_kw": 1},
            heat_pumps=pump | {"min_c": 19, "max_c": 22, "initial_c": 20},
            flexible_loads={"preferred_kw": shift, "max_kw": 2 * shift, "discomfort": 0.05},
        ),
        "mill": site(
            None,
            None,
            grid,
            renewables={"wind": {"speed_m_per_s": noisy([7] * 24), "rated_kw": 12}},
            generators={"max_kw": 4, "fuel_per_kwh": 0.3, "ramp_kw_per_hour": 2},
        ),
    }


@pytest.fixture(scope="module")
def lived(tmp_path_factory):
    out = tmp_path_factory.mktemp("everything")
    return replay(everything(), "2026-10-23", "2026-10-26", {"topology": "pool"}, out=out), out


def test_every_asset_takes_part_across_a_clock_change_and_energy_and_money_balance(lived):
    done, out = lived
    assert done.bad_days.empty and json.loads((out / "summary.json").read_text())["warnings"] == []
    assert len(done.slots) == 3 * (4 * 24 + 1)
    assert done.slots.groupby("start")["trade_kw"].sum().abs().max() < 1e-6 < done.slots["trade_kw"].max()
    assert done.days.groupby("date")["payment"].sum().abs().max() < 1e-9
    home = done.slots[done.slots["member"] == "home"]
    assert home["battery_kw"].cumsum().to_numpy() == pytest.approx(home["battery_kwh"].to_numpy(), abs=1e-6)
    assert home["battery_kwh"].between(0, 10).all() and home["battery_kwh"].max() > 9
    assert done.costs["hindsight"] < done.costs["community"] < done.costs["factory"]


def test_no_decision_moves_when_its_future_does(lived):
    # From the gate of the 25th on, everything is otherwise, and prices are from the 26th.
    before = lived[0].slots
    after = replay(
        everything("2026-10-24 14:00", "2026-10-26"), "2026-10-23", "2026-10-26", {"topology": "pool"}
    ).slots
    planned, past = (
        before["start"] < pd.Timestamp(time, tz=BERLIN) for time in ("2026-10-26", "2026-10-24 14:00")
    )
    plan = ["trade_kw", "price_per_kwh"]
    assert after[past].equals(before[past])
    assert after.loc[planned, plan].equals(before.loc[planned, plan])
    assert not after.loc[planned, "meter_kw"].equals(before.loc[planned, "meter_kw"])
    assert not after.loc[~planned, plan].equals(before.loc[~planned, plan])


def test_a_users_forecaster_sees_only_the_past_and_its_forecast_is_traded():
    seen = []

    def three_kw(history, slots):
        seen.append((str(history.index[-1]), str(slots[0])))
        return pd.Series(3.0, slots)

    sites = {"farm": site(sun=9), "shop": site(load=pd.Series(4.0, HOURS))}
    done = replay(sites, "2026-10-20", "2026-10-20", forecaster=three_kw)
    assert done.slots["trade_kw"].max() == pytest.approx(3, abs=0.01)
    assert set(seen) == {("2026-10-19 13:00:00+02:00", "2026-10-20 00:00:00+02:00")}

    sites["shop"] = site(load={"history": pd.Series(4.0, HOURS), "forecaster": three_kw})
    assert gridpact.clear_day(community(sites), "2026-10-20").trades_kw["shop"].max() == pytest.approx(
        3, abs=0.01
    )
    with pytest.raises(gridpact.InputError, match="a finite number for each of the 24 slots"):
        replay(
            sites | {"shop": site(load=pd.Series(4.0, HOURS))},
            "2026-10-20",
            "2026-10-20",
            forecaster=lambda *_: [1.0],
        )


def test_a_site_with_no_history_keeps_its_factory_settings_and_a_day_with_a_gap_counts_nowhere():
    load = pd.Series(4.0, HOURS).mask(pd.Timestamp("2026-10-13 09:00", tz=BERLIN) == HOURS)
    done = replay({"farm": site(sun=4), "shop": site(load=load)}, "2026-10-10", "2026-10-14")
    shop = done.days[done.days["member"] == "shop"]
    assert (shop["factory"] - shop["community"]).tolist() == pytest.approx([0, 0, 9.6, 9.6], abs=0.02)
    assert done.bad_days["date"].astype(str).tolist() == ["2026-10-13"]
    assert done.costs.tolist() == pytest.approx([4 * 19.2, 0, 4 * 19.2, 2 * 19.2, 0], abs=0.05)


def test_a_load_beyond_the_sites_limit_is_billed_and_hindsight_still_has_a_figure(caplog):
    load = pd.Series(4.0, HOURS).mask(pd.Timestamp("2026-10-20 09:00", tz=BERLIN) == HOURS, 28.0)
    done = replay({"shop": site(load=load, grid={"import_limit_kw": 10})}, "2026-10-20", "2026-10-20")
    assert done.costs.tolist() == pytest.approx([0.3 * 120] * 5, abs=1e-3)
    assert "beyond its limit" in caplog.text and "lifts them" in caplog.text
