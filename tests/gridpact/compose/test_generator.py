"""What `gridpact compose` writes. No engine is needed."""

import datetime as dt
import os
import re
import shutil
import stat
import subprocess
import tomllib

import openpyxl
import pytest
import yaml

from agents.site.file import SiteSource
from common.errors import InputError
from common.market.community import load_community
from common.protocol.keys import SecretKey
from gridpact.compose.cluster import service_name, write_cluster
from gridpact.examples import DEMO_DATES, Example
from gridpact.local.sites import site_paths
from tests.deploy.folders import AWKWARD_NAMES, DATE, DEMO, ROOT, load, write_community
from tests.processes import errors, gridpact

HOURS = [f"{DATE} {hour:02}:00" for hour in range(24)]


def write(community, out, date=None):
    write_cluster(community, out, date and dt.date.fromisoformat(date), None, None)
    return out


def services(out):
    return yaml.safe_load((out / "compose.yaml").read_text())["services"]


def everything_in(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def sites_on(community_file, date):
    community = load_community(community_file)
    day = community.day(dt.date.fromisoformat(date))
    return {
        name: SiteSource.read(path).on(day, community.currency, lambda _: None)
        for name, path in site_paths(community, community_file).items()
    }


def loads_kw(out):
    sites = sites_on(out / "community" / "community.toml", DATE)
    return {name: site.loads[0].power_kw.tolist() for name, site in sites.items()}


def seen_by(out, name):
    return b"".join(everything_in(out / "sites" / f"agent-{name}").values()).decode()


@pytest.mark.parametrize("example", list(Example))
def test_each_bundled_site_reads_the_same_from_its_own_folder(example, tmp_path):
    source, date = example.folder / "community.toml", DEMO_DATES[example]
    copy = write(source, tmp_path, date) / "community" / "community.toml"
    assert repr(sites_on(copy, date)) == repr(sites_on(source, date))


def test_a_shared_file_is_divided_by_column_and_one_that_all_read_alike_is_copied(tmp_path):
    hill = write(DEMO, tmp_path) / "sites" / "agent-hill"
    assert sorted(everything_in(hill)) == ["loads.csv", "prices.csv", "site.toml", "wind.csv"]
    first_lines = ["interval_start,H0-A_load_pu", "2016-01-04T00:00:00+01:00,0.1071"]
    assert (hill / "loads.csv").read_text().splitlines()[:2] == first_lines
    assert (hill / "prices.csv").read_bytes() == (DEMO.parent / "series" / "prices.csv").read_bytes()
    assert not list((tmp_path / "image" / "gridpact" / "examples").rglob("*.toml"))


SHARED = {
    "rows": (
        ["time,meter,kW"] + [f"{t},{m}" for t in HOURS for m in ("A,11.25", "B,22.75", "gone,33.5")],
        'where = { meter = "A" }',
        'where = { meter = "B" }',
    ),
    "positions": (
        ["gone kW,a kW,time,b kW"] + [f"33.5,11.25,{t},22.75" for t in HOURS],
        "column = 2, time_column = 3",
        "column = 4, time_column = 3",
    ),
    "no header": ([f"{t},11.25,22.75,33.5" for t in HOURS], "column = 2", "column = 3"),
    "units below the names": (
        ["time;a;b;gone", ";MW;kW;kW"] + [f"{t};0,01125;22,75;33,5" for t in HOURS],
        'column = "a"',
        'column = "b"',
    ),
    "units in a column": (
        ["time,a,b,gone,unit"] + [f"{t},11250,22750,33.5,W" for t in HOURS],
        'column = "a"',
        'column = "b"',
    ),
}


@pytest.mark.parametrize("layout", SHARED)
def test_members_get_only_their_own_part_of_a_shared_export(layout, tmp_path):
    lines, a, b = SHARED[layout]
    (tmp_path / "all.csv").write_text("\n".join(lines))
    sites = {
        "a": load(f'{{ file = "../all.csv", {a} }}'),
        "b": load(f'{{ file = "{tmp_path}/all.csv", {b} }}'),
    }
    out = write(write_community(tmp_path / "source", sites), tmp_path / "out", DATE)
    assert loads_kw(out) == {"a": pytest.approx([11.25] * 24), "b": pytest.approx([22.75] * 24)}
    assert not re.search(r"22\D?75|33\D5|gone", seen_by(out, "a"))
    assert not re.search(r"11\D?25|33\D5|gone", seen_by(out, "b"))


def test_members_get_only_their_own_sheet_of_a_shared_workbook(tmp_path):
    book = openpyxl.Workbook()
    for name, kw in (("a", 11.25), ("b", 22.75)):
        sheet = book.create_sheet(name)
        for row in [("time", "kW"), *((dt.datetime.fromisoformat(time), kw) for time in HOURS)]:
            sheet.append(row)
    book.save(tmp_path / "all.xlsx")
    sites = {name: load(f'{{ file = "all.xlsx", sheet = "{name}" }}') for name in "ab"}
    out = write(write_community(tmp_path, sites), tmp_path / "out", DATE)
    assert loads_kw(out) == {"a": [11.25] * 24, "b": [22.75] * 24}
    assert "22.75" not in seen_by(out, "a")


def test_a_shared_file_that_cannot_be_divided_is_refused_and_nothing_is_written(tmp_path):
    (tmp_path / "all.csv").write_text("a,b\nno,times\n")
    sites = {name: load(f'{{ file = "all.csv", column = "{name}" }}') for name in "ab"}
    done = gridpact("compose", write_community(tmp_path, sites), "--out", tmp_path / "out", expect=2)
    assert re.search(r"a: .*all.csv also holds other members' data.*a file of its own", errors(done.stderr))
    assert not (tmp_path / "out").exists()


def test_two_files_of_one_name_stay_apart(tmp_path):
    for folder, kw in (("x", 1), ("y", 2)):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "f.csv").write_text("time,kW\n" + "".join(f"{t},{kw}\n" for t in HOURS))
    site = load('{ file = "x/f.csv" }') + '[[loads]]\nname = "more"\n[loads.power_kw]\nfile = "y/f.csv"\n'
    out = write(write_community(tmp_path, {"a": site}), tmp_path / "out", DATE)
    loads = sites_on(out / "community" / "community.toml", DATE)["a"].loads
    assert [entry.power_kw[0] for entry in loads] == [1, 2]


def test_a_missing_forecast_stops_one_day_but_not_a_service(tmp_path):
    community = write_community(tmp_path, {"a": load('{ file = "later/forecast.csv" }')})
    with pytest.raises(InputError, match="no such file"):
        write(community, tmp_path / "out", DATE)
    out = write(community, tmp_path / "out")
    (out / "sites/agent-a/forecast.csv").write_text("time,kW\n" + "".join(f"{t},7\n" for t in HOURS))
    assert loads_kw(out) == {"a": [7] * 24}


def test_names_stay_text_and_give_distinct_plain_service_names(tmp_path):
    names = [
        *AWKWARD_NAMES,
        "house",
        "Muller",
        "a b",
        "a-b",
        "x" * 64,
        "x" * 63,
        "\ufeffno",
        service_name("a b")[6:],
    ]
    out = write(write_community(tmp_path, dict.fromkeys(names, "")), tmp_path / "out")
    agents = {name: service for name, service in services(out).items() if name != "house"}
    assert all(re.fullmatch(r"[a-z0-9-]{1,40}", name) for name in agents)
    # Compose reads $$ as one $, and expands any other.
    assert [agent["command"][2] for agent in agents.values()] == [
        f"--name={n.replace('$', '$$')}" for n in names
    ]


def test_each_key_is_private_matches_the_roster_and_belongs_to_the_containers_user(tmp_path):
    community = load_community(write(DEMO, tmp_path) / "community" / "community.toml")
    for name, service in services(tmp_path).items():
        key = tmp_path / "keys" / f"{name}.key"
        status = key.stat()
        assert stat.S_IMODE(status.st_mode) == 0o600
        assert status.st_uid != 0
        assert service["user"] == f"${{GRIDPACT_USER:-{status.st_uid}:{status.st_gid}}}"
        assert SecretKey.load(key).public == community.key_of(name.partition("-")[2] or None)
    assert stat.S_IMODE((tmp_path / "sites").stat().st_mode) == 0o700


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
def test_root_leaves_a_users_cluster_to_that_user(tmp_path):
    os.chown(tmp_path, 1234, 4321)
    assert services(write(DEMO, tmp_path))["house"]["user"] == "${GRIDPACT_USER:-1234:4321}"
    assert (tmp_path / "keys" / "house.key").stat().st_uid == 1234


def test_writing_again_follows_the_source_but_keeps_keys_and_newer_forecasts(tmp_path):
    (tmp_path / "f.csv").write_text("old")
    sites = {"a": load('{ file = "f.csv" }'), "b": load(1), "c": load(2)}
    out = write(write_community(tmp_path, sites), tmp_path / "out")
    keys, project = everything_in(out / "keys"), (out / ".env").read_text()
    (out / "sites/agent-a/f.csv").write_text("new")
    for _ in range(2):
        write(write_community(tmp_path, {"d": load(3), "b": load(4), "a": sites["a"]}), out)
    assert everything_in(out / "keys").items() > keys.items()
    assert (out / ".env").read_text() == project
    assert (out / "sites/agent-a/f.csv").read_text() == "new"
    assert tomllib.loads((out / "sites/agent-b/site.toml").read_text())["loads"][0]["power_kw"] == 4
    assert not everything_in(out / "sites/agent-c")
    assert list(services(out)) == ["house", "agent-d", "agent-b", "agent-a"]


def test_an_edited_compose_file_and_a_folder_of_other_files_are_not_overwritten(tmp_path):
    out = write(DEMO, tmp_path / "out")
    (out / "compose.yaml").write_text("mine")
    before = everything_in(tmp_path)
    with pytest.raises(InputError, match=r"compose.yaml was edited.*compose.override.yaml"):
        write(DEMO, out)
    with pytest.raises(InputError, match="holds other files"):
        write(DEMO, tmp_path)
    assert everything_in(tmp_path) == before


@pytest.mark.skipif(not shutil.which("shellcheck"), reason="shellcheck is not installed")
def test_the_scripts_pass_shellcheck(tmp_path):
    scripts = [write(DEMO, tmp_path / "day", DATE) / "run", write(DEMO, tmp_path / "daily") / "run"]
    scripts.append(tmp_path / "daily" / "books")
    done = subprocess.run(
        ["shellcheck", *scripts, ROOT / "deploy/demo", ROOT / ".ci/run"], capture_output=True
    )
    assert done.returncode == 0, done.stdout.decode()
