"""The demo's parties as processes on loopback, with a real broker."""

import contextlib
import json
import subprocess
import sys

import tomlkit

from common.protocol.keys import SecretKey
from gridpact.showcase.clock import FileClock
from gridpact.showcase.conductor import Conductor
from gridpact.showcase.street import HOUSEHOLDS, START, street_files
from tests.mosquitto import Broker
from tests.processes import free_port

NAMES = [home.name for home in HOUSEHOLDS]


class Street:
    def __init__(self, folder, broker, conductor):
        self.folder, self.broker, self.conductor, self.running = folder, broker, conductor, {}
        files = street_files("127.0.0.1", broker.port)
        community = tomlkit.parse(files["community.toml"])
        community["house"] = {"address": f"tcp://127.0.0.1:{free_port()}"}
        for name, table in zip(["house", *NAMES], [community["house"], *community["members"]], strict=True):
            (key := SecretKey()).save(folder / f"{name}.key")
            table["public_key"] = str(key.public)
        for name, text in (files | {"community.toml": community.as_string()}).items():
            (folder / name).write_text(text)

    def start(self, name):
        own = ["community.toml", f"--key={name}.key", f"--state={name}"]
        role = {
            "house": ["house", *own, "--status=127.0.0.1:0"],
            "homes": ["homes", "127.0.0.1", f"--port={self.broker.port}"],
        }.get(name, ["agent", *own, f"--name={name}", f"--site={name}.toml"])
        with (self.folder / f"{name}.log").open("a") as log:
            self.running[name] = subprocess.Popen(
                [sys.executable, "-m", "gridpact.showcase", "clock", *role],
                cwd=self.folder,
                stdout=log,
                stderr=log,
            )

    def kill(self, name):
        process = self.running.pop(name)
        process.kill()
        process.wait()

    def read(self, name, date, file):
        return json.loads((self.folder / name / date / file).read_text())

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    @property
    def courses(self):
        return {name: status["course"] for name, status in self.conductor.statuses.items()}

    def tick_until(self, condition, most):
        for _ in range(most):
            self.conductor.tick()
            if condition():
                return
        raise AssertionError(f"not within {most} ticks: {self.conductor.statuses}")


@contextlib.contextmanager
def running_street(folder):
    (clock := FileClock(folder / "clock")).set(START.timestamp())
    with Broker(folder) as broker, Conductor("127.0.0.1", broker.port, clock) as conductor:
        street = Street(folder, broker, conductor)
        try:
            for name in ("house", "homes", *NAMES):
                street.start(name)
            yield street
        finally:
            for name in list(street.running):
                street.kill(name)
