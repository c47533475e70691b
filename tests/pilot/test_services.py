"""The house and the agents as services, in real processes."""

import datetime as dt
import json
import shutil
import signal
import socket
from pathlib import Path

import pytest

from agents.service.one_day import Visit
from agents.service.state import DayFolder
from common.system.roster import Roster, load_key
from tests.pilot.pilot import SUN, site_text
from tests.processes import errors, free_port, gridpact

GATE, DAY, NEXT_GATE, NEXT_DAY = "2026-06-01 14:00", "2026-06-02", "2026-06-02 14:00", "2026-06-03"
slow = pytest.mark.slow


def statuses(pilot, name):
    return [(notice["date"], notice["status"]) for notice in pilot.told(name)]


def test_tomorrow_clears_at_the_gate_though_clocks_differ_and_sigterm_ends_cleanly(pilot):
    pilot.start_all(farm=+20, mill=-20)
    pilot.set_time("2026-06-01 13:59:50")
    pilot.says("farm", "its next gate is 2026-06-01 14:00 CEST")
    assert pilot.days() == {}
    pilot.set_time("2026-06-01 14:00:10")
    pilot.until(lambda: "gridpact_members_joined 1.0" in pilot.get("/metrics")[1])
    assert pilot.get("/healthz") == (200, "ok\n")
    pilot.set_time("2026-06-01 14:00:20")

    # The farm's surplus, up to the mill's load, gains the 0.20 between the tariffs, and they share that.
    gain = 0.20 * sum(min(max(kw - 5, 0), 20) for kw in SUN)
    for name in ("farm", "mill"):
        (notice,) = pilot.until(lambda name=name: pilot.told(name))
        assert (notice["date"], notice["status"]) == (DAY, "agreed")
        assert notice["result"]["members"][name]["saving"] == pytest.approx(gain / 2, abs=0.02)
        assert Path(notice["schedule_file"]).read_text().startswith("start,trade_kw")
        assert name in (pilot.state(name) / DAY / "report.html").read_text()
    pilot.until(lambda: "agreed by 2" in pilot.get("/")[1])
    shown = pilot.get("/")[1] + pilot.get("/metrics")[1].partition("# HELP process_")[0]
    assert f"{abs(notice['result']['members']['mill']['payment']):.4f}"[:4] not in shown

    assert "osqp" not in Path(f"/proc/{pilot.running['house'].pid}/maps").read_text()
    assert "pandas" not in Path(f"/proc/{pilot.running['farm'].pid}/maps").read_text()
    for name in list(pilot.running):
        (pilot.state(name) / "alive").unlink()
    for name in list(pilot.running):
        pilot.until((pilot.state(name) / "alive").exists)
    for name in list(pilot.running):
        pilot.stop(name)


@slow
def test_a_bad_forecast_sits_out_at_once_says_why_and_costs_only_that_day(pilot):
    pilot.market = "join_seconds = 3600"
    pilot.hand_out()
    pilot.write("mill", "site.toml", site_text('{ file = "load.csv" }'))
    pilot.start_all()
    pilot.set_time(GATE)
    assert json.loads(pilot.decision(DAY)["left_out"]) == {"mill": "it sits this day out"}
    assert pilot.outcome("mill", DAY)["status"] == "sat_out"
    (notice,) = pilot.until(lambda: pilot.told("mill"))
    assert "load.csv" in notice["reason"]
    assert (notice["schedule_file"], notice["result"]) == (None, None)
    assert "load.csv" not in pilot.log("house") + pilot.get("/")[1]

    pilot.write("mill", "site.toml", site_text(20))
    pilot.set_time(NEXT_GATE)
    assert pilot.outcome("mill", NEXT_DAY)["status"] == "agreed"


@slow
def test_agents_write_their_own_schedule_and_still_trade_when_the_house_comes_late(pilot):
    pilot.market = "join_seconds = 20"
    pilot.hand_out()
    pilot.set_time("2026-06-01 19:30")
    for name in ("farm", "mill"):
        pilot.start(name, "--wait-seconds", 3)
    (alone,) = pilot.until(lambda: pilot.told("mill"))
    assert alone["result"]["members"]["mill"]["schedule"]["import_kw"] == pytest.approx([20] * 24)
    pilot.start("house")
    pilot.until(lambda: statuses(pilot, "mill") == [(DAY, "no_agreement"), (DAY, "agreed")])
    assert pilot.read("mill", DAY, "result.json")["members"]["mill"]["trading"]


@slow
def test_a_restart_reopens_no_decided_day_and_days_missed_while_down_get_a_reason(pilot):
    pilot.market = "join_seconds = 1"
    pilot.hand_out()
    pilot.start("mill")
    pilot.stop("mill")
    pilot.set_time(GATE)
    pilot.start("house")
    failed = pilot.decision(DAY)
    pilot.stop("house")
    pilot.start("house")
    pilot.says("house", f"to clear {NEXT_DAY}")
    pilot.start("farm")
    assert "had not joined" in pilot.outcome("farm", DAY)["reason"]
    assert pilot.days() == {DAY: failed}

    pilot.stop("house")
    pilot.set_time("2026-06-04 08:00")
    pilot.start("house")
    pilot.start("mill")
    for date in (NEXT_DAY, "2026-06-04"):
        assert "was not running" in pilot.decision(date)["failure"]
        assert pilot.outcome("mill", date)["status"] == "missed"
    assert list(pilot.days()) == [DAY, NEXT_DAY, "2026-06-04"]
    assert pilot.until(lambda: statuses(pilot, "mill")) == [("2026-06-04", "missed")]


@slow
def test_nothing_is_cleared_once_the_day_has_begun(pilot):
    pilot.set_time("2026-06-01 23:59:50")
    pilot.start("house")
    pilot.start("farm", skew=-60)
    pilot.says("farm", "joined")
    pilot.set_time("2026-06-02 00:00")
    pilot.start("mill", skew=-60)
    for name in ("farm", "mill"):
        assert pilot.outcome(name, DAY)["status"] == "no_agreement"
    day = pilot.days()[DAY]
    assert (day["agreement"], day["failure"]) == (None, "the day began before an agreement was reached")


@slow
def test_a_clock_that_was_days_ahead_does_not_cost_those_days(pilot):
    pilot.start_all()
    pilot.set_time("2026-06-05 09:00")
    pilot.decision("2026-06-05")
    for name in ("farm", "mill"):
        pilot.outcome(name, "2026-06-05")
    pilot.set_time(GATE)
    assert pilot.outcome("mill", DAY, "agreed")


@slow
def test_broken_edits_stop_nobody(pilot):
    pilot.start_all()
    pilot.write("house", "community.toml", "name = ")
    pilot.write("farm", "secret.key", "cut short")
    (pilot.folder / "mill" / "community.toml").unlink()
    for name in pilot.keys:
        pilot.says(name, "going on with the community file and the key as they were")
    pilot.until(lambda: "gridpact_stale_files 1.0" in pilot.get("/metrics")[1])
    pilot.set_time(GATE)
    assert pilot.outcome("farm", DAY)["status"] == "agreed"

    with socket.create_server(("127.0.0.1", 0)) as taken:
        pilot.port = taken.getsockname()[1]
        pilot.hand_out("house")
        pilot.says("house", "cannot listen on")
    pilot.set_time(NEXT_GATE)
    assert pilot.outcome("farm", NEXT_DAY)["status"] == "agreed"


@slow
def test_a_new_member_that_is_still_denied_keeps_trying(pilot):
    pilot.start("house", skew=-60)
    pilot.add("shop", site_text(7))
    pilot.hand_out("farm", "mill", "shop")
    pilot.set_time(GATE)
    for name in ("farm", "mill", "shop"):
        pilot.start(name, wait=False)
    pilot.says("shop", "not on the house's roster; still trying")
    pilot.hand_out("house")
    pilot.says("house", "the roster has 3 members")
    pilot.set_time("2026-06-01 14:01")
    assert pilot.outcome("shop", DAY)["status"] == "agreed"


@slow
def test_an_outdated_community_file_can_be_replaced_within_the_join_window(pilot):
    pilot.market += "\nfee_per_kwh = 0.01"
    pilot.hand_out("house", "farm")
    pilot.start_all()
    pilot.set_time(GATE)
    assert "different community file" in pilot.outcome("mill", DAY, "no_agreement")["reason"]
    pilot.hand_out("mill")
    assert pilot.outcome("mill", DAY)["status"] == "agreed"


def signed_and_heard_nothing(pilot, monkeypatch):
    """Clear the first day with the mill in this process, which loses power as the agreement arrives."""

    def lose_power(*_):
        raise SystemExit

    mill = pilot.folder / "mill"
    pilot.set_time(GATE)
    pilot.start("farm", wait=False)
    pilot.says("house", f"clearing {DAY}")  # only a service waits for a gate
    monkeypatch.setattr(DayFolder, "store_outcome", lose_power)
    roster, key = Roster.read(mill / "community.toml"), load_key(mill / "secret.key")
    with pytest.raises(SystemExit):
        Visit(roster, "mill", key, mill / "state", dt.date.fromisoformat(DAY), None).find_outcome(
            mill / "site.toml", print
        )
    assert pilot.read("mill", DAY, "signed.json")
    pilot.until(lambda: "has not confirmed" in pilot.get("/")[1] and pilot.told("farm"))


@slow
@pytest.mark.parametrize("now", ["2026-06-01 18:00", "2026-06-04 09:00"])
def test_a_signature_is_resolved_after_the_roster_the_keys_and_the_address_change(pilot, monkeypatch, now):
    pilot.start("house")
    signed_and_heard_nothing(pilot, monkeypatch)
    pilot.stop("farm")
    pilot.add("shop", site_text(7))
    pilot.new_key("mill")
    pilot.new_key("house")
    pilot.port = free_port()
    pilot.hand_out()
    pilot.says("house", f"listening on tcp://127.0.0.1:{pilot.port}")
    pilot.set_time(now)
    (pilot.folder / "mill" / "site.toml").unlink()
    pilot.start("mill")
    pilot.outcome("mill", DAY, "agreed")
    held, folder = pilot.read("house", DAY, "agreement.json"), pilot.state("mill") / DAY
    assert (
        pilot.read("mill", DAY, "result.json")["members"]["mill"]["payment"]
        == held["lines"]["mill"]["payment"]
    )
    assert not (folder / "signed.json").exists()
    gridpact("verify", folder / "agreement.json", folder / "community.toml")
    pilot.until(lambda: "has not confirmed" not in pilot.get("/")[1])


@slow
def test_a_backup_of_running_services_restores_their_days_and_they_go_on(pilot):
    pilot.start_all()
    pilot.set_time(GATE)
    pilot.says("mill", "was told")
    agreement = pilot.until(lambda: pilot.read("house", DAY, "agreement.json"))
    for name in ("house", "mill"):
        gridpact("backup", pilot.state(name), "--out", pilot.folder / f"{name}-copy")
        pilot.stop(name, signal.SIGKILL)
        shutil.rmtree(pilot.state(name))
        shutil.copytree(pilot.folder / f"{name}-copy", pilot.state(name))
    shutil.rmtree(pilot.state("house") / DAY)
    for name in ("house", "mill"):
        pilot.start(name)
        pilot.says(name, "waiting for the gate at 2026-06-02")
    assert pilot.read("house", DAY, "agreement.json") == agreement
    pilot.set_time(NEXT_GATE)
    pilot.until(lambda: statuses(pilot, "mill") == [(DAY, "agreed"), (NEXT_DAY, "agreed")])


@slow
def test_a_house_that_cannot_write_is_unhealthy_and_recovers_by_itself(pilot):
    pilot.start_all()
    (pilot.state("house") / DAY).write_text("a file where the day's folder should go")
    pilot.set_time(GATE)
    pilot.until(lambda: pilot.get("/healthz")[0] == 503)
    (pilot.state("house") / DAY).unlink()
    root = pilot.until(lambda: pilot.read("house", DAY, "agreement.json"))["root"]
    pilot.outcome("mill", DAY, "agreed")
    assert pilot.read("mill", DAY, "agreement.json")["root"] == root
    assert pilot.get("/healthz")[0] == 200


@slow
def test_a_hook_that_failed_is_delivered_after_a_crash_and_then_not_again(pilot):
    script = pilot.folder / "mill" / "hook"
    pilot.write(
        "mill", "site.toml", site_text(20).partition("[notify]")[0] + '[notify]\ncommand = ["./hook"]'
    )
    pilot.start_all()
    pilot.set_time(GATE)
    pilot.says("mill", "notify.command failed")
    assert pilot.outcome("mill", DAY)["status"] == "agreed"
    pilot.stop("mill", signal.SIGKILL)
    script.write_text('#!/bin/sh\necho "$GRIDPACT_DATE $GRIDPACT_STATUS" >> heard\n')
    script.chmod(0o700)
    pilot.set_time("2026-06-02 00:30")
    pilot.start("mill")
    pilot.says("mill", "was told")
    pilot.stop("mill")
    pilot.start("mill")
    pilot.set_time(NEXT_GATE)
    pilot.says("mill", f"{NEXT_DAY}: notify.command was told")
    assert script.with_name("heard").read_text() == f"{DAY} agreed\n{NEXT_DAY} agreed\n"


@slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_day_still_clears_when_everyone_is_stopped_in_its_join_window(pilot, number):
    pilot.set_time(GATE)
    pilot.start("house")
    pilot.start("farm")
    pilot.says("farm", "joined")
    for name in ("farm", "house"):
        pilot.stop(name, number)
    for name in pilot.keys:
        pilot.start(name, wait=False)
    pilot.until(lambda: statuses(pilot, "farm") == [(DAY, "agreed")])


@slow
def test_one_day_writes_a_report_calls_the_hook_and_logs_why_it_withdrew(pilot):
    pilot.write("mill", "site.toml", site_text(20, extra="[privacy]\nmin_group_size = 3"))
    pilot.start("house", "--date", DAY, wait=False)
    pilot.start("farm", "--date", DAY, wait=False)
    done = gridpact(*pilot.arguments("mill"), "--date", DAY, expect=3, cwd=pilot.folder / "mill")
    assert f"withdrew from {DAY}: only 2 members take part" in done.stderr
    assert statuses(pilot, "mill") == [(DAY, "no_agreement")]
    assert (pilot.state("mill") / DAY / "report.html").exists()


@slow
def test_a_busy_status_port_is_an_error_when_it_was_asked_for(pilot):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        done = gridpact(*pilot.arguments("house"), "--status", address, expect=1, cwd=pilot.folder / "house")
    assert f"cannot serve the status page on {address}" in errors(done.stderr)


@slow
def test_a_busy_default_status_port_is_only_a_warning(pilot):
    try:
        taken = socket.create_server(("127.0.0.1", 8321))
    except OSError:
        pytest.skip("another program holds the default port")
    with taken:
        pilot.start("house", status=())
        pilot.says("house", "waiting for the gate")
    assert "127.0.0.1:8321" in pilot.log("house")
    assert "going on without it" in pilot.log("house")
