"""Joining, leaving and changing keys, with real processes on loopback."""

import csv
import datetime as dt
import os
import pty
import re
import shutil
import signal
import sys
from pathlib import Path

import pytest

from tests.joining.street import CODE
from tests.pilot.pilot import SUN, fetch, site_text
from tests.processes import free_port, gridpact

pytestmark = pytest.mark.slow
FOUNDERS = ["farm", "mill", "shop"]
DISHONEST = [sys.executable, Path(__file__).with_name("dishonest_house.py")]


def test_a_newcomer_trades_from_its_day_though_a_member_is_away_and_the_house_restarts(street):
    pilot = street.pilot
    before = (pilot.folder / "farm" / "community.toml").read_text()
    pilot.start_all()
    pilot.stop("shop")
    pilot.stop("farm")
    pilot.start("farm", "--page", page := free_port())
    invitation = street.invite("inn")
    pilot.stop("house", signal.SIGKILL)
    pilot.start("house")
    code = street.join(invitation, "inn")
    assert street.join(invitation, "inn") == code  # a run that broke off can be repeated
    assert "used with another key" in street.join(invitation, "thief", expect=2)
    pilot.start("inn")
    pilot.says("farm", f"proposed: inn joins, with a trade limit of 100 kW (code {code})")
    pilot.until(lambda: "waits for your consent" in fetch(page, "/")[1])
    street.approve(code, "farm")
    pilot.until(lambda: "waits for your consent" not in fetch(page, "/")[1])
    street.page_says("1 of the 2 consents")
    street.approve(code, "mill")
    for name in ("farm", "mill", "inn"):
        pilot.says(name, "the roster changes: from 2026-06-03, inn joins")

    pilot.start("shop")
    assert street.clear(1, *FOUNDERS) == FOUNDERS
    assert street.clear(2, *FOUNDERS, "inn") == [*FOUNDERS, "inn"]
    # The farm's surplus, up to the others' 37 kW, gains the 0.20 between the tariffs.
    gain = 0.20 * sum(min(max(kw - 5, 0), 37) for kw in SUN)
    saving = pilot.read("inn", "2026-06-03", "result.json")["members"]["inn"]["saving"]
    assert saving == pytest.approx(gain / 4, abs=0.02)
    assert not (pilot.state("inn") / "2026-06-02").exists()
    assert (pilot.folder / "farm" / "community.toml").read_text() == before
    codes = {re.search(f"Roster code: ({CODE})", street.run(name, "roster"))[1] for name in ("shop", "inn")}
    assert len(codes) == 1


def test_a_newcomer_that_changes_its_key_before_its_first_day_starts_and_trades(street):
    pilot = street.pilot
    pilot.start_all()
    street.approve(street.join(street.invite("inn"), "inn"), "farm", "mill")
    pilot.start("inn")
    pilot.says("inn", "from 2026-06-03, inn joins")
    street.run("inn", "roster", "--new-key")
    pilot.says("inn", "from 2026-06-03, inn changes its key")
    pilot.stop("inn")
    pilot.start("inn")
    pilot.says("inn", "inn is not on the roster for 2026-06-02")
    assert street.clear(2, *FOUNDERS, "inn") == [*FOUNDERS, "inn"]


def test_an_invitation_runs_out_or_is_cancelled_and_a_thief_gets_no_further_than_a_proposal(street):
    pilot = street.pilot
    pilot.start("house")
    stolen = street.invite("inn")
    thiefs_code = street.join(stolen, "thief")
    assert f"nobody must consent to the code {thiefs_code}" in street.join(stolen, "inn", expect=2)
    late = street.invite("inn")  # which drops the thief's proposal
    assert "no open change has the code" in street.run("farm", "roster", "--approve", thiefs_code, expect=2)
    cancelled = street.invite("forge")
    street.run("house", "roster", "--cancel", "forge")
    assert "does not know this invitation" in street.join(cancelled, "forge", expect=2)
    pilot.set_time("2026-06-09 00:01")
    assert "ran out on 2026-06-08" in street.join(late, "inn", expect=2)
    assert "only the operator" in street.run("farm", "invite", "--name", "inn", expect=2)
    taken = street.run("house", "invite", "--name", "Farm", "--trade-limit-kw", 1, expect=2)
    assert "is or was a member's name" in taken


def test_a_newcomer_at_a_terminal_is_asked_for_what_the_flags_leave_out(street):
    street.pilot.start("house")
    invitation, (keyboard, terminal) = street.invite("inn"), pty.openpty()
    os.write(keyboard, b"missing.csv\n\n4380\n0,3\n0.3\n0.1\n")
    gridpact("join", invitation, "--out", street.pilot.folder / "inn", stdin=terminal)
    os.close(keyboard)
    os.close(terminal)
    site = (street.pilot.folder / "inn" / "site.toml").read_text()
    assert "power_kw = 0.5000" in site and "buy_price = 0.3\nsell_price = 0.1\n" in site


def test_keys_change_by_the_old_key_or_by_consent_and_a_restored_house_gets_the_changes_back(street):
    pilot = street.pilot
    pilot.start_all()
    gridpact("backup", pilot.state("house"), "--out", pilot.folder / "backup")
    street.run("mill", "roster", "--new-key")
    pilot.stop("shop")
    shutil.rmtree(pilot.folder / "shop")
    street.approve(street.join(street.invite("shop"), "shop"), "farm", "mill")
    pilot.says("farm", "from 2026-06-03, the key of shop is replaced, without the old key's signature")
    pilot.stop("mill")  # it hears of nothing more before its old key is off the roster
    pilot.stop("house")
    shutil.rmtree(pilot.state("house"))
    shutil.copytree(pilot.folder / "backup", pilot.state("house"))
    shutil.rmtree(pilot.state("mill") / "roster")
    pilot.set_time("2026-06-02 09:00")
    pilot.start("house")
    pilot.says("house", "recovered a change that the house had lost: the key of shop")
    pilot.start("mill")
    pilot.start("shop")
    assert street.clear(2, *FOUNDERS) == FOUNDERS
    signed_under = (pilot.state("farm") / "2026-06-03" / "community.toml").read_text()
    assert [str(pilot.keys[name]) in signed_under for name in FOUNDERS] == [True, False, False]


def test_members_keep_their_roster_when_the_house_adds_its_own_without_consent(street):
    pilot = street.pilot
    pilot.launchers["house"] = DISHONEST
    pilot.market = pilot.market.replace("join_seconds = 60", "join_seconds = 8")
    pilot.hand_out()
    pilot.start_all()
    for puppet in ("left", "right"):
        street.join(street.invite(puppet, "--from", "2026-06-02"), puppet)
    for name in FOUNDERS:
        pilot.says(name, "0 of the members have consented, and it takes 2. This member keeps the roster")
    assert "The house has another roster" in street.run("farm", "roster")
    pilot.set_time("2026-06-01 14:00")
    assert pilot.decision("2026-06-02")["agreement"] is None
    for name in FOUNDERS:
        assert not (pilot.state(name) / "roster").exists()
        assert '"phase": "trading"' not in pilot.log(name)


@pytest.mark.parametrize("is_honest", [True, False])
def test_a_member_that_asks_for_its_own_consent_is_not_outvoted(street, is_honest):
    pilot = street.pilot
    pilot.write("shop", "site.toml", site_text(7, extra="[privacy]\nown_consent = true\n"))
    pilot.start_all()
    street.page_says("3 of 3")
    code = street.join(street.invite("inn"), "inn")
    street.approve(code, "farm", "mill")
    street.page_says("it waits for shop")
    if not is_honest:
        pilot.stop("house")
        pilot.launchers["house"] = DISHONEST
        pilot.start("house")
        pilot.says("farm", "the roster changes")
        pilot.says("shop", "this member has not consented")
    assert not (pilot.state("shop") / "roster").exists()
    street.approve(code, "shop")
    pilot.says("shop", "the roster changes: from 2026-06-03, inn joins")


def test_a_sealed_member_that_leaves_in_mid_month_settles_its_last_days_and_is_billed(street):
    pilot, members = street.pilot, [*FOUNDERS, "inn"]
    pilot.add("inn", "")
    pilot.market = 'join_seconds = 12\ntopology = "pool"\ncontracts = "sealed"\nsettlement = "metered"'
    pilot.hand_out()
    hours = [dt.datetime(2026, 6, 27) + dt.timedelta(hours=hour) for hour in range(24 * 6)]
    for name, kw in zip(members, (-40, 20, 7, 10), strict=True):
        pilot.write(name, "site.toml", site_text(kw, extra='[meter]\ninflow_kw = { file = "meter.csv" }\n'))
        pilot.write(name, "meter.csv", "time,kW\n" + "".join(f"{at:%Y-%m-%d %H:%M},{kw}\n" for at in hours))
    pilot.set_time("2026-06-27 09:00")
    pilot.start_all()
    street.page_says("4 of 4")
    street.run("mill", "roster", "--leave", "--from", "2026-06-30")
    assert street.clear(27, *members) == members
    pilot.set_time("2026-06-28 00:01")
    pilot.says("farm", "from 2026-06-30, mill leaves")
    assert street.clear(28, *members) == members
    assert street.clear(29, "farm", "shop", "inn") == ["farm", "shop", "inn"]
    pilot.stop("mill")
    pilot.start("mill")
    pilot.set_time("2026-07-01 09:00")
    for date in ("2026-06-28", "2026-06-29"):
        pilot.says("house", f"{date}: settled on the meters of 4 of 4 members")
    pilot.says("house", "2026-06-30: settled on the meters of 3 of 3 members")
    pilot.until(lambda: len(list(pilot.state("house").glob("openings/2026-06/*.json"))) == 4)

    gridpact("statement", "--state", pilot.state("house"), "--month", "2026-06", "--out", pilot.folder)
    with (pilot.folder / "statement-2026-06.csv").open() as file:
        amounts = {row["party"]: float(row["amount"]) for row in csv.DictReader(file)}
    # For two days its 20 kW cost 0.30, less a quarter of the 0.20 that all 37 kW gain.
    assert amounts["mill"] == pytest.approx(48 * (20 * 0.30 - 37 * 0.20 / 4), abs=0.1)
    assert not (pilot.state("mill") / "2026-06-30").exists()


def test_the_house_removes_a_member_only_with_consent(street):
    pilot = street.pilot
    pilot.start_all()
    (code,) = re.findall(f"code ({CODE})", street.run("house", "roster", "--remove", "shop"))
    pilot.says("shop", "proposed: shop is removed by the house")
    assert "for the others" in street.run("shop", "roster", "--approve", code, expect=2)
    street.approve(code, "farm", "mill")
    pilot.says("shop", "from 2026-06-03, shop is removed by the house")
    assert street.clear(2, "farm", "mill") == ["farm", "mill"]
