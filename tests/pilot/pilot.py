"""A community of real processes on loopback, each with its own files, under a clock that the test sets."""

import contextlib
import datetime as dt
import http.client
import json
import re
import signal
import sqlite3
import subprocess
import sys
import time
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest

from common.protocol.keys import SecretKey
from tests.processes import free_port

BERLIN = ZoneInfo("Europe/Berlin")
SUN = [0, 0, 0, 0, 0, 1, 5, 12, 22, 32, 40, 44, 45, 43, 38, 30, 20, 11, 4, 1, 0, 0, 0, 0]
# Appends what it is told to a file beside the site file.
HOOK = [sys.executable, "-S", "-c", "import sys; open('told.jsonl', 'a').write(sys.stdin.read() + '\\n')"]


def until(condition, seconds=90, what=""):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"waited in vain: {what() if callable(what) else what}"
        time.sleep(0.05)
    return found


def replace(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".new").write_text(text)
    path.with_suffix(".new").replace(path)


def fetch(port, path, method="GET"):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=20)) as connection:
        connection.request(method, path)
        response = connection.getresponse()
        return response.status, response.read().decode()


def site_text(load, sun=0.0, extra=""):
    return (
        "[grid]\nimport_limit_kw = 200\nexport_limit_kw = 200\nbuy_price = 0.30\nsell_price = 0.10\n"
        f'[[loads]]\nname = "load"\npower_kw = {load}\n'
        f'[[renewables]]\nname = "roof"\navailable_kw = {[sun * kw for kw in SUN]}\n'
        f"[notify]\ncommand = {json.dumps(HOOK)}\n{extra}"
    )


class Pilot:
    def __init__(self, folder):
        self.folder, self.port, self.running = folder, free_port(), {}
        self.market = "join_seconds = 60\nround_seconds = 60"
        self.keys = {}
        self.launchers = {}  # for parties that run another release
        self.links = ""
        self.new_key("house")

    def new_key(self, name):
        path, key = self.folder / name / "secret.key", SecretKey()
        key.save(path.with_suffix(".fresh"))
        path.with_suffix(".fresh").replace(path)
        self.keys[name] = key.public

    def add(self, name, site):
        self.new_key(name)
        self.write(name, "site.toml", site)

    def write(self, name, file, text):
        replace(self.folder / name / file, text)

    def hand_out(self, *names):
        """Give these parties, or all, the community file as it now stands."""
        text = f'name = "pilot"\ntimezone = "Europe/Berlin"\ncurrency = "EUR"\n[market]\n{self.market}\n'
        for name, key in self.keys.items():
            text += (
                f'[house]\naddress = "tcp://127.0.0.1:{self.port}"\n'
                if name == "house"
                else f'[[members]]\nname = "{name}"\ntrade_limit_kw = 100\n'
            )
            text += f'public_key = "{key}"\n'
        for name in names or self.keys:
            self.write(name, "community.toml", text + self.links)

    def set_time(self, local):
        replace(
            self.folder / "clock", str(dt.datetime.fromisoformat(local).replace(tzinfo=BERLIN).timestamp())
        )

    def arguments(self, name):
        role = ["house"] if name == "house" else ["agent", "--name", name, "--site", "site.toml"]
        return [*role, "community.toml", "--key", "secret.key", "--state", "state"]

    def start(self, name, *more, skew=0, status=("--status", "127.0.0.1:0"), wait=True):
        launcher = self.launchers.get(name) or [sys.executable, Path(__file__).with_name("with_clock.py")]
        command = [
            *launcher,
            self.folder / "clock",
            skew,
            *self.arguments(name),
            *more,
            *(status if name == "house" else ()),
        ]
        with (self.folder / name / "log").open("w") as log:
            self.running[name] = subprocess.Popen(
                list(map(str, command)), cwd=self.folder / name, stdout=log, stderr=log
            )
        if wait:
            self.until(lambda: name != "house" or "listening on" in self.log(name))
            self.until(lambda: (self.state(name) / "service.json").exists())

    def start_all(self, **skews):
        for name in self.keys:
            self.start(name, skew=skews.get(name, 0), wait=False)
        for name in self.keys:
            self.says(name, "waiting for the gate")

    def stop(self, name, number=signal.SIGTERM):
        process = self.running.pop(name)
        process.send_signal(number)
        assert process.wait(30) == (-number if number == signal.SIGKILL else 0), self.log(name)
        assert "Traceback" not in self.log(name)

    def state(self, name):
        return self.folder / name / "state"

    def log(self, name):
        return (self.folder / name / "log").read_text()

    def until(self, condition):
        def checked():
            for name, process in self.running.items():
                assert process.poll() is None, f"{name} ended:\n{self.log(name)}"
            return condition()

        return until(checked, what=lambda: "".join(f"\n{n}:\n{self.log(n)[-1500:]}" for n in self.running))

    def says(self, name, text):
        self.until(lambda: text in self.log(name))

    @property
    def status_port(self):
        return int(re.search(r"http://127.0.0.1:(\d+)/", self.log("house"))[1])

    def get(self, path):
        return fetch(self.status_port, path)

    def read(self, name, date, file):
        path = self.state(name) / str(date) / file
        return json.loads(path.read_text()) if path.exists() else None

    def outcome(self, name, date, status=None):
        """Wait for the member's last word on a day, or for this status."""

        def reached():
            found = self.read(name, date, "outcome.json")
            return found and (found["status"] == status if status else found["final"]) and found

        return self.until(reached)

    def told(self, name):
        path = self.folder / name / "told.jsonl"
        return [json.loads(line) for line in path.read_text().split("\n")[:-1]] if path.exists() else []

    def days(self):
        with contextlib.closing(sqlite3.connect(self.state("house") / "ledger.sqlite3")) as ledger:
            ledger.row_factory = sqlite3.Row
            return {row["date"]: dict(row) for row in ledger.execute("SELECT * FROM days ORDER BY date")}

    def decision(self, date):
        def reached():
            day = self.days().get(str(date))
            return day and (day["agreement"] or day["failure"]) and day

        return self.until(reached)


@contextlib.contextmanager
def piloting(folder):
    """A seller and a buyer, on the morning of 1 June 2026."""
    pilot = Pilot(folder)
    pilot.add("farm", site_text(5, sun=1.0))
    pilot.add("mill", site_text(20))
    pilot.hand_out()
    pilot.set_time("2026-06-01 09:00")
    try:
        yield pilot
    finally:
        for process in pilot.running.values():
            process.kill()
            process.wait()


@pytest.fixture
def pilot(tmp_path):
    with piloting(tmp_path) as running:
        yield running
