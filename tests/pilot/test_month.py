"""Thirty days in a row, across the day on which the clocks go back."""

import csv
import datetime as dt
import json
import random
import re
import signal
from decimal import Decimal
from pathlib import Path

import pytest

from common.market.community import load_community
from common.protocol.agreement import faults_of, load_agreement
from tests.pilot.pilot import BERLIN, site_text
from tests.processes import gridpact

FIRST = dt.date(2026, 10, 2)
ABSENT, BAD_FORECAST, NEW_MEMBER, NEW_KEY, HOUSE_KILLED, HOUSE_DOWN, LEAVES, STALE_LEVEL = (
    2,
    4,
    5,
    7,
    8,
    9,
    26,
    27,
)
BATTERY = """
[[batteries]]
name = "battery"
capacity_kwh = 40
initial_kwh = { file = "level.csv" }
charge_kw = 10
discharge_kw = 10
charge_efficiency = 1.0
discharge_efficiency = 1.0
"""


def forecast(date, kw):
    start, end = (dt.datetime.combine(date + dt.timedelta(n), dt.time(), BERLIN).timestamp() for n in (0, 1))
    hours = (dt.datetime.fromtimestamp(second, BERLIN) for second in range(int(start), int(end), 3600))
    return "time,load_kw\n" + "".join(f"{hour.isoformat()},{kw}\n" for hour in hours)


def footprint(process):
    """Resident kB, and open files. The least of a few looks leaves out what is open in passing."""
    folder = Path(f"/proc/{process.pid}")
    resident_kb = int(re.search(r"VmRSS:\s*(\d+)", (folder / "status").read_text())[1])
    return resident_kb, min(len(list((folder / "fd").iterdir())) for _ in range(200))


def statement(pilot, name):
    out = pilot.folder / name / "statement"
    gridpact("statement", "--state", pilot.state(name), "--month", "2026-10", "--out", out)
    with (out / "statement-2026-10.csv").open() as file:
        return {row["party"]: row for row in csv.DictReader(file)}


def prepare_day(pilot, number, eve):
    """Apply the day's mishap. Returns who must be left out of it."""
    if number == ABSENT:
        pilot.stop("school")
        pilot.market = pilot.market.replace("join_seconds = 120", "join_seconds = 12")
        pilot.hand_out()
        return {"school"}
    if number == ABSENT + 1:
        pilot.market = pilot.market.replace("join_seconds = 12", "join_seconds = 120")
        pilot.hand_out()
        pilot.start("school")
    if number == BAD_FORECAST:
        pilot.write("mill", "load.csv", forecast(eve, 20))
        return {"mill"}
    if number == NEW_MEMBER:
        pilot.add("shop", site_text(7, sun=0.2))
        pilot.hand_out()
        pilot.start("shop", skew=30)
    if number == NEW_KEY:
        pilot.new_key("mill")
        pilot.hand_out()
    if number == HOUSE_KILLED:
        pilot.running["farm"].send_signal(signal.SIGSTOP)
        pilot.set_time(f"{eve} 14:00")
        pilot.until(lambda: "gridpact_members_joined 3.0" in pilot.get("/metrics")[1])
        pilot.stop("house", signal.SIGKILL)
        pilot.running["farm"].send_signal(signal.SIGCONT)
        pilot.start("house")
    if number == LEAVES:
        pilot.stop("school")
        del pilot.keys["school"]
        pilot.hand_out()
    if number == STALE_LEVEL:
        pilot.write("farm", "level.csv", f"time,kwh\n{eve - dt.timedelta(3)}T13:00,10\n")
        return {"farm"}
    return set()


@pytest.mark.slow
def test_thirty_days_end_in_one_agreement_or_a_reason_and_the_books_match(pilot):
    pilot.market = "join_seconds = 120\nround_seconds = 60\nfee_per_kwh = 0.013"
    pilot.write("farm", "site.toml", site_text(5, sun=1.0, extra=BATTERY))
    pilot.write("mill", "site.toml", site_text('{ file = "load.csv" }'))
    pilot.add("school", site_text(9))
    pilot.hand_out()
    pilot.set_time(f"{FIRST - dt.timedelta(1)} 09:00")
    pilot.start_all(farm=-30)
    chance, footprints, paid = random.Random(8), {}, {}

    for number in range(30):
        date = FIRST + dt.timedelta(number)
        eve, level_kwh, load_kw = date - dt.timedelta(1), chance.randint(5, 35), chance.randint(10, 30)
        pilot.write("mill", "load.csv", forecast(date, load_kw))
        pilot.write("farm", "level.csv", f"time,kwh\n{eve}T13:00,{level_kwh}\n")
        left_out = prepare_day(pilot, number, eve)
        agents = [name for name in pilot.running if name != "house"]
        if number == HOUSE_DOWN:
            pilot.stop("house")
            pilot.set_time(f"{eve} 14:01")
            for name in agents:
                pilot.until(lambda name=name: "cannot reach the house" in pilot.log(name).splitlines()[-1])
            pilot.set_time(f"{date} 00:01")
            pilot.start("house")
            assert "was not running" in pilot.decision(date)["failure"]
            assert {pilot.outcome(name, date)["status"] for name in agents} == {"no_agreement"}
            continue
        pilot.set_time(f"{eve} 14:01")

        day = pilot.decision(date)
        assert (day["failure"], set(json.loads(day["left_out"]))) == (None, left_out), date
        held = json.loads(day["agreement"])
        assert len(held["terms"]["slots"]) == (25 if date == dt.date(2026, 10, 25) else 24)
        for name in agents:
            notice = pilot.outcome(name, date)
            pilot.until(lambda name=name, date=date: pilot.read(name, date, "outcome.json")["delivered"])
            if name in left_out:
                assert notice["status"] == "sat_out"
                assert {"mill": "load.csv", "farm": "level.csv"}[name] in notice["reason"]
                continue
            result = pilot.read(name, date, "result.json")
            own, line = result["members"][name], held["lines"].get(name)
            assert result["agreement_root"] == held["root"]
            assert own["cost_final"] <= own["cost_alone"]
            assert own["trading"] == bool(line)
            if line:
                assert all(own[key] == line[key] for key in ("payment", "network_fee", "trade_kw"))
                paid[name] = paid.get(name, 0) + Decimal(str(own["payment"]))
            if name == "mill":
                assert set(own["inputs"]["load_kw"]) == {load_kw}
            if name == "farm":
                battery = {key: values[0] for key, values in own["schedule"]["batteries"]["battery"].items()}
                start_kwh = battery["energy_kwh"] - battery["charge_kw"] + battery["discharge_kw"]
                assert start_kwh == pytest.approx(level_kwh, abs=1e-5)
        if number in (12, 29):
            footprints[number] = {name: footprint(process) for name, process in pilot.running.items()}

    dates = [str(FIRST + dt.timedelta(number)) for number in range(30)]
    assert list(pilot.days()) == dates
    assert pilot.outcome("school", dates[ABSENT])["status"] == "missed"
    pilot.until(lambda: len(pilot.told("mill")) >= len(dates))
    assert [notice["date"] for notice in pilot.told("mill")] == dates
    agreements = list(pilot.folder.glob("*/state/*/agreement.json"))
    assert len(agreements) == 29 + 28 + 28 + 24 + 24  # the house, the farm, the mill, the school, the shop
    for path in agreements:
        assert faults_of(load_agreement(path), load_community(path.with_name("community.toml"))) == []

    books = statement(pilot, "house")
    assert sum(paid.values()) == 0 == sum(Decimal(row["rounded"]) for row in books.values())
    for name in ("farm", "mill", "school", "shop"):
        own = statement(pilot, name)[name]
        assert Decimal(own["payment"]) == paid[name] != 0
        for key in ("days_traded", "bought_kwh", "sold_kwh", "payment", "network_fee", "amount"):
            assert own[key] == books[name][key]

    print("resident kB and open files, by day:", footprints)
    for name, (resident_kb, files) in footprints[29].items():
        assert resident_kb - footprints[12][name][0] < 3000, footprints
        assert files <= footprints[12][name][1], footprints
    for name in list(pilot.running):
        pilot.stop(name)
