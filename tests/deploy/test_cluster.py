"""The generated clusters, run on a real engine."""

import json
import shutil
import subprocess
import urllib.request

import pytest

from tests.deploy.containers import docker
from tests.deploy.folders import AWKWARD_NAMES, DATE, DEMO, ROOT, load, write_community
from tests.processes import GRIDPACT, gridpact

pytestmark = pytest.mark.docker

MEMBERS = ["hill", "valley", "coast"]
SUN = '[[renewables]]\nname = "sun"\navailable_kw = 30\n'


def demo_with(tmp_path, market):
    shutil.copytree(DEMO.parent, tmp_path / "demo")
    community = tmp_path / "demo" / "community.toml"
    community.write_text(f"{community.read_text()}\n[market]\n{market}\n")
    return community


def agreed_terms(cluster, members):
    """The house's terms, once each of these members is seen to hold the same."""
    house = cluster.result("house", "agreement.json")
    assert house["terms"]["members"] == members
    for name in members:
        assert cluster.result(f"agent-{name}", "agreement.json")["terms"] == house["terms"]
    return house["terms"]


def test_one_command_clears_the_demo_as_the_central_solve_does_and_only_once(cluster, tmp_path):
    cluster.environment["GRIDPACT"] = GRIDPACT
    command = [ROOT / "deploy" / "demo", cluster.folder, *cluster.image_options]
    cluster.start(command)
    printed = cluster.finish()
    assert printed.startswith(f"Valid: three-microgrids, {DATE}, signed by the house and all 3 traders.")
    agreed_terms(cluster, MEMBERS)
    gridpact("central", DEMO, "--date", DATE, "--out", tmp_path / "central")
    central = json.loads((tmp_path / "central" / "result.json").read_text())["members"]
    for name in MEMBERS:
        own = cluster.result(f"agent-{name}")["members"][name]
        assert own["cost_alone"] == pytest.approx(central[name]["cost_alone"], abs=0.002)
        assert own["cost_final"] == pytest.approx(central[name]["cost_final"], abs=0.03)

    cluster.compose("down")  # the volumes alone remember the day
    cluster.start(command)
    assert cluster.finish() == printed


def test_a_member_cut_off_mid_run_is_left_out_and_the_rest_clear(cluster, tmp_path):
    cluster.write(demo_with(tmp_path, "round_seconds = 40"), "--date", DATE)
    cluster.start_and_hold_mid_run({"agent-coast": "--wait-seconds=45"})
    coast = cluster.inspect()["agent-coast"]
    docker("network", "disconnect", *coast["NetworkSettings"]["Networks"], coast["Id"])
    assert "all 2 traders" in cluster.finish()
    assert agreed_terms(cluster, ["hill", "valley"])["attempt"] == 2
    assert "left out coast: it was silent" in cluster.log()
    assert "agent-coast has no agreement" in cluster.log()
    alone = cluster.result("agent-coast")
    assert alone["status"] == "no_agreement"
    assert not any(alone["members"]["coast"]["trade_kw"])


def test_a_member_whose_network_comes_back_in_time_stays_in(cluster, tmp_path):
    cluster.write(demo_with(tmp_path, "round_seconds = 120"), "--date", DATE)
    cluster.start_and_hold_mid_run()
    coast = cluster.inspect()["agent-coast"]
    link = (*coast["NetworkSettings"]["Networks"], coast["Id"])
    docker("network", "disconnect", *link)
    cluster.let_run_until_stuck()
    assert "agreed" not in docker("logs", cluster.inspect()["house"]["Id"])
    docker("network", "connect", *link)
    assert "all 3 traders" in cluster.finish()
    assert agreed_terms(cluster, MEMBERS)["attempt"] == 1


def test_the_day_clears_with_everyone_after_the_house_is_killed_and_restarted_mid_run(cluster):
    cluster.write(DEMO, "--date", DATE)
    cluster.start_and_hold_mid_run()
    house = cluster.inspect()["house"]["Id"]
    docker("kill", house)
    docker("start", house)
    assert "all 3 traders" in cluster.finish()
    assert agreed_terms(cluster, MEMBERS)["attempt"] == 2


def test_a_day_without_agreement_ends_with_status_3(cluster, tmp_path):
    cluster.write(demo_with(tmp_path, "max_rounds = 2"), "--date", DATE)
    cluster.start()
    assert cluster.finish(expect=3) == ""
    assert cluster.result("agent-hill")["status"] == "no_agreement"


def test_awkward_names_reach_the_agreement_unchanged(cluster, tmp_path):
    sites = {name: load(10) if number % 2 else SUN for number, name in enumerate(AWKWARD_NAMES)}
    cluster.write(write_community(tmp_path / "source", sites), "--date", DATE)
    cluster.start()
    cluster.finish()
    assert cluster.result("house", "agreement.json")["terms"]["members"] == AWKWARD_NAMES


def test_each_container_holds_only_its_own_site_data_and_key(cluster):
    cluster.write(DEMO, "--date", DATE)
    cluster.start_and_hold_mid_run()
    own = {
        "house": [],
        "agent-hill": ["H0-A_load_pu", "WP4_output_pu", "600 kW of wind"],
        "agent-valley": ["G0-M_load_pu", "WP7_output_pu"],
        "agent-coast": ["G3-H_load_pu", "WP11_output_pu"],
    }
    for service, marks in own.items():
        marks.append((cluster.folder / "keys" / f"{service}.key").read_text().strip())
    patterns = [f"--regexp={mark}" for marks in own.values() for mark in marks]
    containers = cluster.inspect()
    for service, container in containers.items():
        places = ["/community", "/site", "/state", "/run", "/tmp", "/home", "/etc", "/source", "/build"]
        search = ["sh", "-c", 'grep -rhosF "$@" /opt/gridpact/lib/*/site-packages/gridpact', "sh"]
        found = subprocess.run(
            ["docker", "exec", container["Id"], *search, *patterns, *places], capture_output=True, text=True
        )
        assert set(found.stdout.splitlines()) == set(own[service]), service
        mounted = {mount["Destination"] for mount in container["Mounts"]} - {"/transcript"}
        assert mounted == {"/community", "/state", "/run/secrets/key"} | (
            {"/site"} if own[service][1:] else set()
        )

    hill = containers["agent-hill"]["Id"]
    status = dict(line.split(":\t", 1) for line in docker("exec", hill, "cat", "/proc/1/status").splitlines())
    assert "0" not in status["Uid"].split()
    assert int(status["CapBnd"], 16) == 0
    assert status["NoNewPrivs"] == "1"
    mounts = [line.split() for line in docker("exec", hill, "cat", "/proc/mounts").splitlines()]
    read_only = {mount[1] for mount in mounts if "ro" in mount[3].split(",")}
    assert {"/", "/site", "/community", "/run/secrets/key"} <= read_only
    libraries = docker("exec", hill, "sh", "-c", "ls /opt/gridpact/lib/*/site-packages").split()
    assert "osqp" in libraries
    assert not {"cvxpy", "pandas", "pip"} & set(libraries)


def test_the_daily_services_come_up_healthy_see_new_forecasts_and_stop_cleanly(cluster, tmp_path):
    sites = {"farm": SUN, "homes": load('{ file = "forecast.csv" }'), "shop": load(5)}
    cluster.write(write_community(tmp_path / "source", sites))
    cluster.start()
    assert f"http://127.0.0.1:{cluster.status_port}/" in cluster.finish()
    containers = cluster.inspect()
    assert [entry["State"]["Health"]["Status"] for entry in containers.values()] == ["healthy"] * 4
    (published,) = containers["house"]["NetworkSettings"]["Ports"]["8321/tcp"]
    assert published["HostIp"] == "127.0.0.1"
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://127.0.0.1:{cluster.status_port}/healthz", timeout=30) as answer:
        assert answer.status == 200

    forecast = "time,kW\n2030-01-01 00:00,7\n"
    (cluster.folder / "sites" / "agent-homes" / "forecast.csv").write_text(forecast)
    assert docker("exec", containers["agent-homes"]["Id"], "cat", "/site/forecast.csv") == forecast

    cluster.compose("stop")
    ended = {
        name: (entry["State"]["ExitCode"], entry["RestartCount"]) for name, entry in cluster.inspect().items()
    }
    assert ended == dict.fromkeys(containers, (0, 0))


def test_a_trial_day_stays_out_of_the_services_books_and_a_new_key_is_taken_up(cluster, tmp_path):
    community = write_community(tmp_path / "source", {"farm": SUN, "homes": load(5)})
    for options in (("--date", DATE), ()):
        cluster.write(community, *options)
        cluster.start()
        cluster.finish()
    for container in cluster.inspect().values():
        assert DATE not in docker("exec", container["Id"], "ls", "/state")

    project = (cluster.folder / ".env").read_text()
    for party in ("house", "agent-farm"):
        gridpact("keygen", tmp_path / "new.key")
        (tmp_path / "new.key").replace(cluster.folder / "keys" / f"{party}.key")
    cluster.write(community)
    cluster.start()
    cluster.finish()
    assert (cluster.folder / ".env").read_text() == project
    for party, container in cluster.inspect().items():
        held = docker("exec", container["Id"], "cat", "/run/secrets/key")
        assert held == (cluster.folder / "keys" / f"{party}.key").read_text()
