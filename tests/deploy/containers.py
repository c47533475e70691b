"""A generated cluster on the Docker engine. Its networks and volumes are its own, and go with it."""

import fcntl
import json
import os
import select
import subprocess
import time

import yaml

from tests.deploy.folders import DATE, generate
from tests.processes import free_port

PATIENCE_SECONDS = 900  # the first test also waits for the image


def docker(*arguments):
    done = subprocess.run(["docker", *map(str, arguments)], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


def wait_until(condition, what):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (found := condition()):
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.2)
    return found


class Cluster:
    def __init__(self, folder, image_options):
        self.folder, self.image_options = folder, image_options
        self.status_port = free_port()
        self.environment = os.environ | {"GRIDPACT_STATUS_PORT": str(self.status_port)}
        self._log = folder.with_name("run.log")
        self._running = None
        self._pipe = None

    def write(self, community, *options):
        generate(community, self.folder, *self.image_options, *options)

    def start(self, command=None):
        with self._log.open("w") as log:
            self._running = subprocess.Popen(
                command or [self.folder / "run"],
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                env=self.environment,
            )

    def finish(self, expect=0):
        """What the command printed."""
        wait_until(lambda: self._drain() or self._running.poll() is not None, "the cluster to end")
        assert self._running.returncode == expect, self.log()
        with self._running.stdout as printed:
            return printed.read()

    def log(self):
        return self._log.read_text(errors="replace")

    def compose(self, *arguments):
        plugin = subprocess.run(["docker", "compose", "version"], capture_output=True).returncode == 0
        command = [*(["docker", "compose"] if plugin else ["docker-compose"]), *arguments]
        done = subprocess.run(command, cwd=self.folder, capture_output=True, text=True, env=self.environment)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def inspect(self):
        """Asks the engine itself: Compose is slow to start, and a held house's round is running out."""
        project = (self.folder / ".env").read_text().strip().partition("=")[2]
        ids = docker("ps", "--all", "--quiet", f"--filter=label=com.docker.compose.project={project}")
        found = json.loads(docker("inspect", *ids.split()))
        return {entry["Config"]["Labels"]["com.docker.compose.service"]: entry for entry in found}

    def result(self, service, name="result.json"):
        return json.loads((self.folder / "results" / DATE / service / name).read_text())

    def start_and_hold_mid_run(self, more_options=None):
        """The house's transcript goes to a pipe of one page, so it stops when the test stops reading."""
        pipe = self.folder / "transcript"
        os.mkfifo(pipe)
        pipe.chmod(0o666)
        self._pipe = os.open(pipe, os.O_RDWR | os.O_NONBLOCK)
        fcntl.fcntl(self._pipe, fcntl.F_SETPIPE_SZ, 4096)
        services = yaml.safe_load((self.folder / "compose.yaml").read_text())["services"]
        more = {"house": "--transcript=/transcript"} | (more_options or {})
        override = {name: {"command": [*services[name]["command"], option]} for name, option in more.items()}
        override["house"]["volumes"] = ["./transcript:/transcript"]
        (self.folder / "compose.override.yaml").write_text(yaml.safe_dump({"services": override}))
        self.start()
        heard = b""
        while b'"phase": "trading", "round": 2' not in heard:
            wait_until(lambda: self._readable() or self._running.poll() is not None, "the second round")
            assert self._running.poll() is None, self.log()
            heard += os.read(self._pipe, 4096)

    def let_run_until_stuck(self):
        while self._readable(3):
            os.read(self._pipe, 4096)

    def _readable(self, seconds=0):
        return self._pipe is not None and select.select([self._pipe], [], [], seconds)[0]

    def _drain(self):
        while self._readable(0.2):
            os.read(self._pipe, 4096)

    def remove(self):
        if self._running and self._running.poll() is None:
            self._running.kill()
            self._running.wait()
        if (self.folder / "compose.yaml").exists():
            self.compose("down", "--volumes", "--timeout=1")
        if self._pipe is not None:
            os.close(self._pipe)
