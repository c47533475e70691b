"""Settling with real processes, sockets and files."""

import json
import re
import shutil
import signal
import subprocess
import sys

import pytest

from tests.agents.site.building import hourly
from tests.gridpact.money.books import columns, rows
from tests.pilot.pilot import Pilot
from tests.processes import errors, gridpact
from tests.settle.trio import DATE, DAY_AHEAD, DUE, METERS, meter_text, site_text


@pytest.fixture
def trio(tmp_path):
    pilot = Pilot(tmp_path)
    pilot.market = 'topology = "pool"\nsettlement = "metered"\njoin_seconds = 12\nround_seconds = 60'
    for name in METERS:
        pilot.add(name, site_text(name))
    pilot.hand_out()
    yield pilot
    for process in pilot.running.values():
        process.kill()
        process.wait()


def settled(pilot, revision, names=("house", *METERS)):
    """The payments, once all these parties hold that revision."""
    pilot.until(lambda: all(pilot.read(name, DATE, f"settlement-{revision}.json") for name in names))
    return {
        name: line["payment"]
        for name, line in pilot.read("house", DATE, f"settlement-{revision}.json")["lines"].items()
    }


def statement(pilot, name, month="2026-06", expect=0):
    out = pilot.folder / name / "out"
    printed = gridpact(
        "statement", "--state", pilot.state(name), "--month", month, "--out", out, expect=expect
    )
    return printed.stdout, rows(out, month=month)


def everyone_once(pilot, *more):
    command = [sys.executable, "-m", "gridpact"]
    running = {
        name: subprocess.Popen(
            [
                *command,
                *pilot.arguments(name),
                "--date",
                DATE,
                *more,
                *["--transcript", "heard.jsonl"] * (name == "house"),
            ],
            cwd=pilot.folder / name,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for name in pilot.keys
    }
    printed = {name: process.communicate(timeout=200)[0] for name, process in running.items()}
    assert [process.returncode for process in running.values()] == [0] * 4, printed
    return printed


@pytest.mark.slow
def test_a_day_is_planned_settled_billed_audited_and_turned_into_keys(trio):
    trio.market = trio.market.replace("= 12", "= 100")
    trio.hand_out()
    everyone_once(trio)
    assert "not settled" in statement(trio, "mill", expect=1)[0]
    day = trio.state("mill") / DATE
    for name, kw in METERS.items():
        trio.write(name, "meter.csv", meter_text(kw))
    own = (
        "settle",
        day / "result.json",
        "--site",
        trio.folder / "mill/site.toml",
        "--meter",
        trio.folder / "mill/meter.csv",
    )
    assert "holds no settlement yet" in errors(gridpact(*own, expect=2).stderr)

    assert "mill took 18.0 kWh, gave 0.0 kWh, and pays 2.73 EUR" in everyone_once(trio, "--settle")["mill"]
    assert settled(trio, 1) == pytest.approx(DUE, abs=2e-3)
    assert (
        "sum to zero"
        in gridpact("verify", trio.state("house") / DATE / "settlement-1.json", day / "community.toml").stdout
    )
    assert json.loads(gridpact(*own, "--json").stdout)["total"] == pytest.approx(
        0.3 * 18 + DUE["mill"], abs=2e-3
    )
    bill = statement(trio, "mill")[0]
    assert (
        "Pay 2.73 EUR to the community's account." in bill
        and "Saved: 2.67 EUR" in bill
        and "farm" not in bill
    )
    assert columns(statement(trio, "house")[1], "party", "rounded")[:3] == [
        ("farm", "-1.87"),
        ("mill", "2.73"),
        ("shop", "-0.87"),
    ]

    heard = [json.loads(line) for line in (trio.folder / "house/heard.jsonl").read_text().splitlines()]
    in_rounds = [line for line in heard if line["phase"] in ("pricing", "sharing")]
    assert in_rounds and all(line["masked"] for line in in_rounds)

    audit = (
        "audit",
        trio.state("house") / DATE / "settlement-1.json",
        "--readings",
        next(day.glob("readings-*")),
    )
    assert "Confirmed" in gridpact(*audit, "--meter", trio.folder / "mill/meter.csv").stdout
    refusal = gridpact(*audit, "--meter", trio.folder / "shop/meter.csv", expect=1).stderr
    assert "in 4 of 24 slots: 10:00: 9.000 against 3.000 kWh" in errors(refusal)

    exports = [trio.folder / f"{name}.json" for name in METERS]
    for number, (name, file) in enumerate(zip(METERS, exports, strict=True)):
        gridpact(
            "shared",
            "--state",
            trio.state(name),
            "--month",
            "2026-06",
            "--out",
            file,
            "--meter-id",
            f"{number:014}",
        )
    gridpact("allocation", *exports, "--layout", "enedis", "--out", trio.folder / "keys.txt")
    assert "02/06/2026 10:15;75,00;25,00\n" in (trio.folder / "keys.txt").read_text()


def await_the_shops_meter(pilot):
    """On the morning after an agreed day, until the farm has told the house of its readings."""
    pilot.set_time("2026-06-01 09:00")
    pilot.start("house", "--transcript", "heard.jsonl")
    for name in METERS:
        pilot.start(name)
    pilot.set_time("2026-06-01 14:00")
    for name in METERS:
        pilot.outcome(name, DATE, "agreed")
    for name in ("farm", "mill"):
        pilot.write(name, "meter.csv", meter_text(METERS[name]))
    pilot.set_time("2026-06-03 09:00")
    heard = pilot.folder / "house/heard.jsonl"
    pilot.until(lambda: re.search(r'"member": "farm".*"type": "call"', heard.read_text()))


@pytest.mark.slow
def test_an_agent_that_restarts_while_the_house_waits_for_another_is_settled_on_its_meter(trio):
    await_the_shops_meter(trio)
    trio.stop("farm", signal.SIGKILL)
    trio.start("farm")
    trio.write("shop", "meter.csv", meter_text(METERS["shop"]))
    assert settled(trio, 1) == pytest.approx(DUE, abs=2e-3)


@pytest.mark.slow
def test_corrections_end_at_their_hour_and_not_at_the_next_midnight(trio):
    trio.market += "\ncorrection_days = 0"
    trio.hand_out()
    await_the_shops_meter(trio)
    trio.write("shop", "meter.csv", meter_text(METERS["shop"]))
    settled(trio, 1)
    trio.stop("shop")
    trio.set_time("2026-06-03 12:30")
    trio.write("shop", "meter.csv", meter_text(hourly(0, h10_14=2)))
    trio.start("shop", skew=-3600)  # by its own clock there is still time
    trio.says("shop", "the day takes no corrections after 0 days")
    assert not trio.read("house", DATE, "settlement-2.json")


@pytest.mark.slow
def test_services_settle_by_the_deadline_and_correct_when_readings_come_or_change(trio):
    trio.set_time("2026-06-01 09:00")
    trio.start_all()
    trio.set_time("2026-06-01 14:00")
    for name in METERS:
        trio.outcome(name, DATE, "agreed")

    # The farm's agent is away and the shop's meter stops at noon. Nobody else feeds in, so nothing is shared.
    trio.stop("farm", signal.SIGKILL)
    trio.write("mill", "meter.csv", meter_text(METERS["mill"]))
    trio.write("shop", "meter.csv", meter_text(METERS["shop"][:12]))
    trio.set_time("2026-06-03 11:00")
    trio.says("shop", "waiting for the meter's readings")
    assert not trio.read("house", DATE, "settlement-1.json")
    trio.set_time("2026-06-03 12:00")
    first = settled(trio, 1, ("house", "mill", "shop"))
    assert first["farm"] == pytest.approx(DAY_AHEAD["farm"] + 0.3 * 40, abs=2e-3)
    trio.says("shop", "the slots 12:00 to 23:00 have no reading")

    trio.write("farm", "meter.csv", meter_text(METERS["farm"]))
    trio.start("farm")
    assert settled(trio, 2)["shop"] == pytest.approx(DAY_AHEAD["shop"] + 0.3 * (3 - 16), abs=2e-3)
    assert settled(trio, 1) == first

    # A new key, a new tariff and a lost file change nothing that was settled.
    trio.new_key("mill")
    trio.hand_out()
    trio.write("mill", "site.toml", site_text("mill").replace("0.30", "0.45"))
    (trio.folder / "farm/meter.csv").unlink()
    for name in trio.keys:
        trio.says(name, "and the key again")
    trio.write("shop", "meter.csv", meter_text(METERS["shop"]))
    assert settled(trio, 3) == pytest.approx(DUE, abs=2e-3)

    # A house that has lost the last settlement makes it again, with its members.
    trio.stop("house", signal.SIGKILL)
    (trio.state("house") / DATE / "settlement-3.json").unlink()
    assert "settlement 3, which is no longer here" in statement(trio, "house", expect=1)[0]
    trio.start("house")
    assert settled(trio, 4) == pytest.approx(DUE, abs=2e-3)

    # A correction in July leaves June's bill alone. There is now sun to spare, so the price is 0.10.
    trio.set_time("2026-07-01 09:00")
    trio.until(lambda: "2026-06-30" in trio.days())
    trio.write("mill", "meter.csv", meter_text(hourly(0, h10_14=2)))
    assert settled(trio, 5)["mill"] == pytest.approx(DAY_AHEAD["mill"] + 0.1 * (8 - 24), abs=2e-3)
    for name in ("house", "mill"):
        copy = shutil.copytree(trio.state(name), trio.folder / "copies" / name)
        for month, amount in (("2026-06", DUE["mill"]), ("2026-07", 0.2)):
            subprocess.run(
                [
                    sys.executable,
                    "-m",
                    "gridpact",
                    "statement",
                    "--state",
                    copy,
                    "--month",
                    month,
                    "--out",
                    copy / "out",
                ],
                capture_output=True,
            )
            days = [
                row
                for row in rows(copy / "out", "-days", month)
                if (row["date"], row["member"]) == (DATE, "mill")
            ]
            assert [float(row["amount"]) for row in days] == pytest.approx([amount], abs=2e-3)
