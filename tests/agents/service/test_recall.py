"""An agent that goes on from its own records."""

import datetime as dt
from functools import partial

import pytest

from agents.plan.results import member_result, planned_entry
from agents.service.recall import recall
from agents.site.file import SiteSource
from agents.site.prepare import prepare_site
from common.system.files import write_json
from tests.agents.site.building import community_of, hourly, site
from tests.pilot.pilot import site_text

AHEAD = {"planning": {"look_ahead": True}}
BATTERY = {"capacity_kwh": 10, "charge_kw": 5, "discharge_kw": 5, "initial_kwh": 0}


def plan(tables, date, state):
    """Plan a day alone, and keep it as an agent would."""
    community = community_of(["home"])
    day = community.day(dt.date.fromisoformat(date))
    prepared = prepare_site(
        SiteSource(tables, state, "site"),
        community,
        "home",
        day,
        print,
        partial(recall, state, community, "home"),
    )
    entry = planned_entry(prepared, prepared.alone, None)
    write_json(state / date / "result.json", member_result(community, day, "home", entry, "no_agreement"))
    return prepared.site, entry


@pytest.mark.parametrize(
    ("reading", "start"),
    [
        (None, 4),
        ("2026-06-01T16:00,8", 4),
        ("2026-06-01T16:00,6.5", 2.5),
        ("2026-06-01T16:00,1", 0),
        ("2026-06-02T00:00,7", 7),
    ],
)
def test_the_level_at_midnight_follows_from_the_latest_reading_and_the_rest_of_todays_plan(
    tmp_path, reading, start
):
    # The plan stores 8 kWh of sun by 15:00, and uses 4 in the evening and 4 in the night.
    tables = site(load=hourly(0, h0_4=1, h20_24=1), sun=hourly(0, h10_14=2), batteries=BATTERY) | AHEAD
    plan(tables, "2026-06-01", tmp_path)
    if reading:
        (tmp_path / "level.csv").write_text(f"time,kwh\n{reading}\n")
        tables["batteries"][0]["initial_kwh"] = {"file": "level.csv"}
    assert plan(tables, "2026-06-02", tmp_path)[0].batteries[0].initial_kwh == pytest.approx(start, abs=0.02)


def test_without_look_ahead_a_reading_is_still_the_level_at_midnight(tmp_path):
    (tmp_path / "level.csv").write_text("time,kwh\n2026-05-31T16:00,3\n2026-06-01T16:00,6\n")
    tables = site(load=1, sun=hourly(0, h10_14=4), batteries=BATTERY | {"initial_kwh": {"file": "level.csv"}})
    assert [
        plan(tables, date, tmp_path)[0].batteries[0].initial_kwh for date in ("2026-06-01", "2026-06-02")
    ] == [3, 6]


def test_a_car_counts_on_last_evenings_charge_only_if_a_plan_says_so(tmp_path):
    stay = {"arrive": "14:00", "depart": "07:00", "arrival_kwh": 20, "departure_kwh": 50}
    tables = site(sun=hourly(0, h14_19=6), vehicles={"capacity_kwh": 60, "charge_kw": 11, "stays": [stay]})
    assert [
        plan(tables, date, tmp_path)[1]["cost_alone"] for date in ("2026-06-01", "2026-06-02")
    ] == pytest.approx([9, 0], abs=1e-3)


def test_the_months_peak_comes_from_the_plans_and_from_the_meter_where_there_is_one(tmp_path):
    tables = site(load=hourly(1, h18=6), grid={"peak_price_per_kw": 10}) | AHEAD
    costs = [
        plan(tables, date, tmp_path)[1]["cost_alone"] for date in ("2026-05-31", "2026-06-01", "2026-06-02")
    ]
    assert costs == pytest.approx([29 * 0.3 + peak for peak in (60, 60, 0)], abs=1e-3)
    rows = (
        f"2026-06-0{day} {hour:02}:00,{ {(1, 7): 9, (2, 15): 40}.get((day, hour), 1) }\n"
        for day in (1, 2)
        for hour in range(24)
    )
    (tmp_path / "meter.csv").write_text("time,kW\n" + "".join(rows))
    tables |= {"planning": {"look_ahead": True}, "meter": {"inflow_kw": {"file": "meter.csv"}}}
    assert plan(tables, "2026-06-03", tmp_path)[1]["peak_so_far_kw"] == 9  # the 40 come after the gate


def test_a_windows_peak_is_recalled_from_the_days_that_had_the_window(tmp_path):
    # Sunday's 9 kW are free, Friday's 6 are charged, and Monday pays only for the seventh.
    prices = [{"hours": "16:00-20:00", "days": "Mon-Fri", "value": 10}, {"value": 0}]
    days = {"2026-06-05": 6, "2026-06-07": 9, "2026-06-08": 7}
    costs = [
        plan(site(load=hourly(0, h18=kw), grid={"peak_price_per_kw": prices}) | AHEAD, date, tmp_path)[1][
            "cost_alone"
        ]
        for date, kw in days.items()
    ]
    assert costs == pytest.approx([6 * 0.3 + 60, 9 * 0.3, 7 * 0.3 + 10], abs=1e-3)


@pytest.mark.slow
def test_a_service_forecasts_for_itself_and_starts_each_day_where_the_last_one_ends(pilot):
    rows = (f"2026-05-{day} {hour:02}:00,5\n" for day in (29, 30, 31) for hour in range(24))
    pilot.write("farm", "meter.csv", "time,kW\n" + "".join(rows))
    battery = (
        '[[batteries]]\nname = "b"\ncapacity_kwh = 200\ncharge_kw = 50\ndischarge_kw = 50\ninitial_kwh = 0\n'
    )
    pilot.write(
        "farm",
        "site.toml",
        site_text('{ history = { file = "meter.csv" } }', 2.0, f"{battery}[planning]\nlook_ahead = true\n"),
    )
    pilot.start_all()
    levels = []
    for eve in (1, 2):
        pilot.set_time(f"2026-06-0{eve} 14:00")
        assert pilot.outcome("farm", f"2026-06-0{eve + 1}")["status"] == "agreed"
        entry = pilot.read("farm", f"2026-06-0{eve + 1}", "result.json")["members"]["farm"]
        assert entry["inputs"]["load_kw"] == pytest.approx([5] * 24)
        store = entry["schedule"]["batteries"]["b"]
        levels.append(
            (
                store["energy_kwh"][0] - store["charge_kw"][0] + store["discharge_kw"][0],
                store["energy_kwh"][-1],
            )
        )
    assert levels[1][0] == pytest.approx(levels[0][1], abs=1e-3) and levels[0][1] > 20
