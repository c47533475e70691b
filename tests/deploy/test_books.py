"""The guide's way through settlement, bills, backup and restore, for the sealed pool that `init` writes."""

import csv
import datetime as dt
import json
from zoneinfo import ZoneInfo

import pytest

from tests.deploy.containers import docker, wait_until
from tests.processes import gridpact

pytestmark = pytest.mark.docker

METERS_KW = {"farm": -10, "workshop": 6, "homes": 9}


def test_a_cluster_settles_bills_and_comes_back_from_its_backup(cluster, tmp_path):
    yesterday = dt.datetime.now(ZoneInfo("Europe/Berlin")).date() - dt.timedelta(days=1)
    second = yesterday if yesterday.day > 1 else yesterday - dt.timedelta(days=1)
    first, month = second - dt.timedelta(days=1), f"{second:%Y-%m}"
    source = tmp_path / "source"
    gridpact("init", source)
    community = source / "community.toml"
    # A day that is cleared and not yet settled would keep this month from being opened.
    terms = 'settlement = "metered"\ngate_time = "23:59:59"'
    community.write_text(community.read_text().replace('# settlement = "metered"', terms))
    start = dt.datetime.combine(first - dt.timedelta(days=1), dt.time(), dt.UTC)
    hours = [start + dt.timedelta(hours=hour) for hour in range(24 * 4)]
    for name, kw in METERS_KW.items():
        (source / f"{name}.csv").write_text("time,kW\n" + "".join(f"{at.isoformat()},{kw}\n" for at in hours))
        with (source / f"{name}.toml").open("a") as site:
            site.write(f'\n[meter]\ninflow_kw = {{ file = "{name}.csv" }}\n')

    def run(*options):
        cluster.write(community, *options)
        cluster.start()
        return cluster.finish()

    def books(*arguments, expect=0):
        cluster.start([cluster.folder / "books", *arguments])
        return cluster.finish(expect)

    def amounts(service):
        with (cluster.folder / "bills" / month / service / f"statement-{month}.csv").open() as file:
            return {
                row["party"]: float(row["amount"]) for row in csv.DictReader(file) if row["role"] == "member"
            }

    assert "The lines are sealed" in run("--date", first)
    assert run("--date", first, "--settle").startswith("Valid")
    settled = json.loads((cluster.folder / f"results/{first}/agent-farm/settlement-1.json").read_text())
    day_hours = len(settled["terms"]["slots"])
    assert settled["lines"]["farm"]["given_kwh"] == pytest.approx(10 * day_hours)  # the others take it all

    # The daily services take over a day that is cleared, and settle it by themselves.
    run("--date", second)
    trial = books("backup").strip()
    cluster.write(community)
    books("restore", trial)
    run()
    agents = {name: cluster.inspect()[f"agent-{name}"]["Id"] for name in METERS_KW}
    for container in agents.values():
        wait_until(
            lambda at=container: "settlement-1.json" in docker("exec", at, "ls", f"/state/{second}"), "it"
        )
    opened = books("open", month)
    handed = f"bills/{month}/agent-farm/opening-{month}.json"
    assert "Opened: farm" in opened and f"Give {handed} " in opened and (cluster.folder / handed).exists()
    statement = books("bills", month)
    billed = amounts("house")
    assert billed == {name: amounts(f"agent-{name}")[name] for name in METERS_KW}
    assert billed["farm"] < 0 and sum(billed.values()) == pytest.approx(0, abs=0.02)
    checked = cluster.compose(
        *("exec", "-T", "agent-farm", "gridpact", "check", "/community/community.toml"),
        *("--key", "/run/secrets/key", "--state", "/state", "--site", "/site/site.toml"),
    )
    assert "farm is ready" in checked

    copy = books("backup").strip()  # while they run
    cluster.compose("down", "--volumes")
    books("restore", copy, "agent-nobody", expect=2)
    books("restore", copy)
    run()
    assert books("bills", month).split("\n\n")[:2] == statement.split("\n\n")[:2]
    assert amounts("house") == billed
