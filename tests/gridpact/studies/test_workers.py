"""Real processes: stopped, killed, and behind a Dask scheduler."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from tests.gridpact.studies.pair import (
    BAR,
    arguments,
    daily_savings,
    rows,
    study,
    tally,
    write_loads,
    write_pair,
)
from tests.processes import errors, free_port, gridpact, start

LAST, DAYS = "2026-02-28", 30


def under_way(folder):
    """The command and its two workers, once a day is on disk."""
    write_pair(folder, days=DAYS)
    process = start(*arguments(folder, LAST), "--workers", 2, start_new_session=True)
    while "done" not in json.loads(process.stderr.readline()):
        pass
    workers = psutil.Process(process.pid).children()
    assert len(workers) == 2
    return process, workers


def alive(processes):
    def runs(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return list(filter(runs, processes))


def assert_resumes(folder):
    cleared, reused, bad = tally(study(folder))
    assert (cleared + reused, bad) == (3, 0)
    assert reused > 0
    assert list(daily_savings(folder).values()) == pytest.approx([86.4] * 3, **BAR)


@pytest.mark.parametrize("number", [signal.SIGINT, pytest.param(signal.SIGTERM, marks=pytest.mark.slow)])
def test_an_interrupted_study_leaves_nothing_behind_and_resumes(tmp_path, number):
    process, workers = under_way(tmp_path)
    assert {worker.environ()["OPENBLAS_NUM_THREADS"] for worker in workers} == {"1"}
    os.killpg(process.pid, number)
    stderr = process.communicate(timeout=60)[1]
    assert process.returncode == 1
    assert "the same command goes on" in errors(stderr)
    assert not alive(workers)
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["progress.sqlite"]
    assert_resumes(tmp_path)


@pytest.mark.slow
def test_workers_follow_a_study_that_is_killed_outright(tmp_path):
    process, workers = under_way(tmp_path)
    process.kill()
    assert "Traceback" not in process.communicate(timeout=60)[1]  # which ends when the workers do
    time.sleep(0.5)
    assert not alive(workers)
    assert_resumes(tmp_path)


@pytest.mark.slow
def test_a_dead_worker_costs_one_day_which_the_next_run_makes_good(tmp_path):
    process, workers = under_way(tmp_path)
    workers[0].kill()
    process.communicate(timeout=120)
    assert process.returncode == 0
    [bad] = rows(tmp_path, "bad_days.csv")
    assert "worker process ended" in bad["reason"]
    assert tally(study(tmp_path, last=LAST)) == (1, DAYS - 1, 0)


@pytest.fixture
def cluster(tmp_path):
    """A scheduler and two workers on loopback, in a folder of their own."""
    distributed = pytest.importorskip("distributed")
    port, dask, home = free_port(), str(Path(sys.executable).with_name("dask")), tmp_path / "elsewhere"
    address, local = f"tcp://127.0.0.1:{port}", ["--host", "127.0.0.1", "--no-dashboard"]
    local += ["--dashboard-address", "127.0.0.1:0"]
    worker = [
        dask,
        "worker",
        address,
        "--nthreads",
        "1",
        "--no-nanny",
        "--local-directory",
        str(home),
        *local,
    ]
    home.mkdir()
    processes = [
        subprocess.Popen(command, cwd=home, stderr=subprocess.DEVNULL)
        for command in ([dask, "scheduler", "--port", str(port), *local], worker, worker)
    ]
    try:
        with distributed.Client(address, timeout=120) as client:
            client.wait_for_workers(2, timeout=120)
            yield address, client, processes[0]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
def test_days_spread_over_two_dask_workers(tmp_path, cluster):
    address, client, _ = cluster
    write_loads(write_pair(tmp_path), {"2026-01-31": 10, "2026-02-01": 500}, days=DAYS)
    assert tally(study(tmp_path, "--scheduler", address, last=LAST)) == (DAYS - 1, 0, 1)
    assert list(daily_savings(tmp_path).values()) == pytest.approx([86.4, 72] + [86.4] * 27, **BAR)
    counts = client.run(lambda dask_worker: dask_worker.state.executed_count).values()
    assert sum(counts) >= DAYS
    assert min(counts) > 0


@pytest.mark.slow
@pytest.mark.parametrize("mishap", ["lost scheduler", "Ctrl-C"])
def test_a_study_on_a_cluster_stops_cleanly_and_can_go_on_without_it(tmp_path, cluster, mishap):
    address, client, scheduler = cluster
    client.close()
    process = start(*arguments(write_pair(tmp_path, days=DAYS), LAST), "--scheduler", address)
    while "done" not in json.loads(process.stderr.readline()):
        pass
    if mishap == "Ctrl-C":
        process.send_signal(signal.SIGINT)
    else:
        scheduler.kill()
    stderr = process.communicate(timeout=120)[1]
    assert process.returncode == 1
    assert ("goes on from" if mishap == "Ctrl-C" else "Run the study again") in errors(stderr)
    assert_resumes(tmp_path)


@pytest.mark.slow
def test_a_scheduler_that_is_not_there_is_named(tmp_path):
    pytest.importorskip("distributed")
    address = f"tcp://127.0.0.1:{free_port()}"
    done = study(write_pair(tmp_path), "--scheduler", address, expect=1)
    assert f"no Dask scheduler answers at {address}" in errors(done.stderr)


@pytest.mark.slow
def test_a_replay_gives_the_same_slots_on_dask_workers(tmp_path, cluster):
    write_loads(write_pair(tmp_path), {"2026-01-31": 10}, days=6)
    for out, where in (("here", ["--workers", 1]), ("there", ["--scheduler", cluster[0]])):
        gridpact("replay", *arguments(tmp_path, "2026-02-04")[1:-1], tmp_path / out, *where)
    assert (tmp_path / "there/slots.csv").read_text() == (tmp_path / "here/slots.csv").read_text()
