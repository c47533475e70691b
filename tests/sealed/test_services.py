"""Sealed contracts with real processes, sockets and files."""

import json
import shutil

import pytest

from tests.gridpact.money.books import columns
from tests.pilot.pilot import Pilot
from tests.processes import gridpact
from tests.settle.test_services import statement
from tests.settle.trio import DUE, METERS, meter_text, site_text

DAYS = "2026-06-29", "2026-06-30"


@pytest.fixture
def trio(tmp_path):
    pilot = Pilot(tmp_path)
    pilot.market = 'topology = "pool"\ncontracts = "sealed"\nsettlement = "metered"\n'
    pilot.market += "join_seconds = 12\nround_seconds = 60"
    for name in METERS:
        pilot.add(name, site_text(name))
    pilot.hand_out()
    yield pilot
    for process in pilot.running.values():
        process.kill()
        process.wait()


def agree_on_both_days(trio):
    for eve, date in zip(("2026-06-28", DAYS[0]), DAYS, strict=True):
        trio.set_time(f"{eve} 14:00:01")
        assert {trio.outcome(name, date)["status"] for name in METERS} == {"agreed"}


def all_have_opened_june(trio):
    return len(list(trio.state("house").glob("openings/2026-06/*.json"))) == len(METERS)


def settle_and_open_june(trio):
    for name, kw in METERS.items():
        trio.write(name, "meter.csv", meter_text(kw + kw, DAYS[0]))
    trio.set_time("2026-07-01 09:00")
    trio.until(lambda: all_have_opened_june(trio))
    return dict(columns(statement(trio, "house")[1], "party", "amount"))


def stop_the_house_and_lose_june(trio):
    trio.stop("house")
    for path in (*trio.state("house").glob("2026-06-*"), trio.state("house") / "openings"):
        shutil.rmtree(path)
    (trio.state("house") / "ledger.sqlite3").unlink()


def open_june_again(trio, times_in_log):
    """The days were settled anew under other seals. The sums are the same, so the agents open them again."""
    opened = "opened this member's money for 2026-06"
    trio.until(lambda: all(trio.log(name).count(opened) == times_in_log for name in METERS))
    trio.until(lambda: all_have_opened_june(trio))
    trio.until(
        lambda: all(
            (trio.state("house") / (path := f"openings/2026-06/{name}.json")).read_text()
            == (trio.state(name) / path).read_text()
            for name in METERS
        )
    )
    return dict(columns(statement(trio, "house")[1], "party", "amount"))


@pytest.mark.slow
def test_a_day_that_was_awaited_over_the_months_end_is_corrected_in_the_new_month(trio):
    trio.market += "\nsettle_hours = 25"
    trio.hand_out()
    trio.set_time("2026-06-28 09:00")
    trio.start_all()
    agree_on_both_days(trio)
    for name, kw in METERS.items():
        trio.write(
            name, "meter.csv", meter_text(kw, DAYS[1]) if name == "shop" else meter_text(kw + kw, DAYS[0])
        )
    trio.set_time("2026-06-30 09:00")
    trio.until(lambda: "waiting for the gate at 2026-06-30 14:00" in trio.log("house"))
    trio.says("shop", f"{DAYS[0]}: waiting for the meter's readings")
    trio.set_time("2026-07-01 00:30")
    trio.says("house", f"{DAYS[1]}: settled on the meters of 3 of 3")
    trio.set_time("2026-07-01 09:00")
    trio.says("house", f"{DAYS[0]}: settled on the meters of 2 of 3")
    trio.until(lambda: all_have_opened_june(trio))
    june = columns(statement(trio, "house")[1], "party", "amount")

    trio.write("shop", "meter.csv", meter_text(2 * METERS["shop"], DAYS[0]))
    correction = trio.until(lambda: trio.read("house", DAYS[0], "settlement-2.json"))
    assert correction["terms"]["booked"] == "2026-07"
    assert columns(statement(trio, "house")[1], "party", "amount") == june


@pytest.mark.slow
def test_services_seal_settle_and_open_a_month_and_a_house_that_lost_all_gets_no_line_back(trio):
    trio.set_time("2026-06-28 09:00")
    trio.start("house", "--transcript", "heard.jsonl")
    for name in METERS:
        trio.start(name)
        trio.says(name, "waiting for the gate")
    assert "unmasked" not in trio.log("house") + trio.log("mill")
    agree_on_both_days(trio)
    assert "INCOMPLETE" in statement(trio, "house", expect=1)[0]

    amounts = settle_and_open_june(trio)
    assert {name: float(amounts[name]) for name in DUE} == pytest.approx(
        {name: 2 * due for name, due in DUE.items()}, abs=4e-3
    )
    assert columns(statement(trio, "mill")[1], "amount", "bought_kwh") == [(amounts["mill"], "36")]
    day = trio.state("mill") / DAYS[0]
    assert (
        "energy and payments balance"
        in gridpact("verify", day / "settlement-1.json", day / "community.toml").stdout
    )
    audit = "audit", day / "settlement-1.json", "--readings", next(day.glob("readings-*"))
    assert "Confirmed" in gridpact(*audit, "--meter", trio.folder / "mill/meter.csv").stdout

    stop_the_house_and_lose_june(trio)
    trio.start("house", "--transcript", "heard.jsonl")
    trio.until(lambda: all(trio.read("house", date, "agreement.json") for date in DAYS))
    trio.until(lambda: all(trio.read("house", date, "settlement-2.json") for date in DAYS))
    trio.until(lambda: all_have_opened_june(trio))
    assert trio.read("house", DAYS[0], "agreement.json")["lines"] == {}
    heard = (trio.folder / "house/heard.jsonl").read_text()
    assert '"opened"' in heard and "trade_kw" not in heard and "blindings" not in heard
    assert "disclosure" not in {json.loads(line)["phase"] for line in heard.splitlines()}
    assert open_june_again(trio, times_in_log=2) == amounts


@pytest.mark.slow
def test_a_house_that_lost_all_and_settled_before_any_member_was_back_ends_with_the_same_bills(trio):
    trio.set_time("2026-06-28 09:00")
    trio.start_all()
    agree_on_both_days(trio)
    amounts = settle_and_open_june(trio)

    stop_the_house_and_lose_june(trio)
    for name in METERS:
        trio.stop(name)
    trio.set_time("2026-07-03 09:00")
    trio.start("house")
    for date in DAYS:
        trio.says("house", f"{date}: settled as firm trades, revision 2")
    for name in METERS:
        trio.start(name)
    assert open_june_again(trio, times_in_log=1) == amounts  # a restart begins a new log
