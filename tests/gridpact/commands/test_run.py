"""`demo`, `run` and `central` as real processes."""

import csv
import json
import os
import shutil
import signal
import time
from pathlib import Path

import pytest

from gridpact.examples import Example
from tests.plan.market.bars import Case
from tests.processes import errors, events, gridpact, start

DATE = "2026-06-01"
DEBUG = {"GRIDPACT_DEBUG": "1"}  # the log then names each child's process


@pytest.fixture
def starter(tmp_path):
    return shutil.copytree(Example.STARTER.folder, tmp_path / "in") / "community.toml"


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def result_in(folder):
    return json.loads((folder / "result.json").read_text())


def test_the_demo_prints_and_writes_the_known_day(tmp_path):
    (tmp_path / "common.py").write_text("raise SystemExit('the wrong common')")
    (tmp_path / "agents").mkdir()
    (tmp_path / "agents" / "__init__.py").write_text("raise SystemExit('the wrong agents')")
    done = gridpact("demo", cwd=tmp_path)
    hill = next(line.split() for line in done.stdout.splitlines() if "hill" in line)
    assert (hill[1], hill[4], hill[5]) == ("195.75", "165.75", "30.00")
    assert {"trading", "payment", "agreed"} <= {event.get("phase") for event in events(done.stderr)}
    out = tmp_path / "gridpact-demo"
    result = result_in(out)
    assert result["totals"]["saving"] == pytest.approx(90.0292, rel=1e-3)
    Case.read(Example.THREE_MICROGRIDS.folder / "community.toml", "2016-01-18").check(result)
    rows = list(csv.DictReader((out / "coast" / "schedule.csv").read_text().splitlines()))
    assert [row["start"] for row in rows] == result["slots"]
    assert [float(row["trade_kw"]) for row in rows] == pytest.approx(
        result["members"]["coast"]["trade_kw"], abs=1e-8
    )
    assert (out / "report.html").stat().st_size


def test_a_second_run_gives_the_same_numbers_also_with_agents_sharing_a_process(starter, tmp_path):
    gridpact("run", starter, "--date", DATE, "--out", tmp_path / "a")
    gridpact("run", starter, "--date", DATE, "--out", tmp_path / "b", "--processes", 1)
    gridpact("central", starter, "--date", DATE, "--out", tmp_path / "c")
    first, second, central = (result_in(tmp_path / name) | {"agreement_root": None} for name in "abc")
    assert first == second
    assert central.keys() == first.keys()
    assert first["totals"]["saving"] == pytest.approx(central["totals"]["saving"], rel=1e-3)


def test_a_piped_demo_prints_no_debug_lines(tmp_path):
    done = gridpact("demo", "--example", "starter", "--out", tmp_path)
    assert {event["level"] for event in events(done.stderr)} == {"info"}
    assert "Trading saves" in done.stdout and "{" not in done.stdout


def test_only_its_own_agent_opens_a_site_file(starter, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import os, sys\n"
        f"notes = os.open({str(tmp_path / 'opened')!r}, os.O_WRONLY | os.O_CREAT | os.O_APPEND)\n"
        "def note(event, details):\n"
        "    if event == 'open' and str(details[0]).endswith('.toml'):\n"
        "        os.write(notes, f'{os.getpid()} {os.path.basename(details[0])}\\n'.encode())\n"
        "sys.addaudithook(note)\n"
    )
    done = gridpact(
        "run",
        starter,
        "--date",
        DATE,
        "--out",
        tmp_path / "out",
        env=os.environ | DEBUG | {"PYTHONPATH": str(tmp_path)},
    )
    expected = {
        f"{event['pid']} {event['members'][0]}.toml" for event in events(done.stderr) if "members" in event
    }
    opened = {line for line in (tmp_path / "opened").read_text().splitlines() if "community" not in line}
    assert len(expected) == 3
    assert opened == expected


def test_a_run_that_does_not_converge_exits_3_with_the_stand_alone_schedules(starter, tmp_path):
    edit(starter, "[market]", "[market]\nmax_rounds = 3")
    done = gridpact("run", starter, "--date", DATE, "--out", tmp_path / "out", expect=3)
    assert "did not converge in 3 rounds" in errors(done.stderr)
    result = result_in(tmp_path / "out")
    assert (result["status"], result["totals"]["saving"]) == ("no_agreement", 0)
    Case.read(starter, DATE).check(result)
    assert (tmp_path / "out" / "farm" / "schedule.csv").exists()


def test_bad_sites_are_all_named_and_nothing_is_written(starter, tmp_path):
    edit(starter.with_name("farm.toml"), "capacity_kwh", "capacity_kw")
    starter.with_name("homes.toml").unlink()
    problems = errors(gridpact("run", starter, "--date", DATE, "--out", tmp_path / "out", expect=2).stderr)
    assert "did you mean 'capacity_kwh'?" in problems
    assert "homes: cannot read" in problems
    assert not list((tmp_path / "out").iterdir())


def test_names_stay_inside_the_output_folder_and_out_of_formulas(starter, tmp_path):
    names = ["../../up", "=1+1 [bold]", "result.json"]
    for old, new in zip(["farm", "workshop", "homes"], names, strict=True):
        edit(starter, f'name = "{old}"', f'name = "{new}"')
    edit(starter.with_name("farm.toml"), 'name = "roof"', 'name = "=cmd(),\\"x"')
    out = tmp_path / "deep" / "er" / "out"
    done = gridpact("run", starter, "--date", DATE, "--out", out)
    assert list(result_in(out)["members"]) == names
    assert all(name in done.stdout for name in names)
    schedules = list((tmp_path / "deep").rglob("schedule.csv"))
    assert [path.parent.parent for path in schedules] == [out] * 3
    for path in schedules:
        header, first, *_ = csv.reader(path.read_text().splitlines())
        assert len(header) == len(first)
        assert not any(cell.startswith(tuple("=+-@")) for cell in header)


def running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()[0] != "Z"
    except OSError:
        return False


@pytest.mark.skipif(not Path("/proc/self").exists(), reason="reads Linux's process table")
@pytest.mark.parametrize(
    ("victim", "number", "message"),
    [
        ("group", signal.SIGINT, "interrupted by Ctrl-C"),
        ("parent", signal.SIGTERM, "interrupted by SIGTERM"),
        ("parent", signal.SIGKILL, ""),
        (
            "the agent of workshop",
            signal.SIGKILL,
            "the agent of workshop (process {pid}) was killed by SIGKILL",
        ),
        ("the clearing house", signal.SIGKILL, "the clearing house (process {pid}) was killed by SIGKILL"),
    ],
)
def test_no_process_is_left_and_the_message_says_who_failed(starter, tmp_path, victim, number, message):
    # Nobody reads this pipe, so the house stalls in mid-run however fast the machine is.
    os.mkfifo(tmp_path / "transcript")
    unread = os.open(tmp_path / "transcript", os.O_RDONLY | os.O_NONBLOCK)
    arguments = ["--date", DATE, "--out", tmp_path / "out", "--transcript", tmp_path / "transcript"]
    process = start(
        "run", starter, *arguments, start_new_session=True, env=os.environ | DEBUG | {"TMPDIR": str(tmp_path)}
    )
    pids = {}
    for line in process.stderr:
        event = json.loads(line)
        if "pid" in event:
            pids[event["event"].removeprefix("started ")] = event["pid"]
        if len(pids) == 4:
            break
    pid = (pids | {"group": -process.pid, "parent": process.pid})[victim]
    os.kill(pid, number)
    stderr = process.communicate(timeout=60)[1]
    os.close(unread)
    assert process.returncode == (1 if message else -signal.SIGKILL)
    assert message.format(pid=pid) in stderr
    assert "Traceback" not in stderr
    deadline = time.monotonic() + 30
    while any(map(running, pids.values())) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not any(map(running, pids.values()))


def test_a_transcript_replaces_only_an_earlier_transcript(starter, tmp_path):
    arguments = ["run", starter, "--date", DATE, "--out", tmp_path / "out", "--transcript"]
    site_file = starter.with_name("farm.toml")
    before = site_file.read_text()
    assert "is no transcript" in errors(gridpact(*arguments, site_file, expect=2).stderr)
    assert site_file.read_text() == before
    earlier = tmp_path / "t.jsonl"
    earlier.write_text('{"format": 1, "member": "gone"}\n')
    gridpact(*arguments, earlier)
    assert "gone" not in earlier.read_text()
    assert earlier.stat().st_mode & 0o777 == 0o600


def test_one_member_can_be_checked_alone_and_hears_of_a_group_size_that_cannot_be_met(starter):
    edit(starter, 'site = "homes.toml"', "")
    edit(starter.with_name("farm.toml"), "[grid]\n", "[privacy]\nmin_group_size = 4\n[grid]\n")
    done = gridpact("check", starter, "--date", DATE, "--name", "farm")
    assert "farm" in done.stdout and "workshop" not in done.stdout
    assert "will refuse every day" in done.stderr


def test_a_path_that_the_system_refuses_gives_a_message(tmp_path):
    assert "too long" in errors(gridpact("init", tmp_path / ("x" * 300), expect=1).stderr)
