"""An earlier release, installed from its commit into an environment of its own."""

import fcntl
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]
FIRST_RELEASE = "1ffbb25"


@dataclass(frozen=True)
class Release:
    folder: Path

    @property
    def launcher(self):
        return [self.folder / "venv/bin/python", "-I", self.folder / "source/tests/pilot/with_clock.py"]

    def gridpact(self, *arguments):
        return _run(self.folder / "venv/bin/gridpact", *arguments, cwd=self.folder)


def _run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=1500)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def install(commit, folder):
    """Once for all of pytest's workers. A shallow clone fails here, and needs `git fetch --unshallow`."""
    (folder / "source").mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "installed").exists():
            _run("git", "archive", "--output", folder / "source.tar", commit, cwd=ROOT)
            _run("tar", "-xf", "../source.tar", cwd=folder / "source")
            _run(sys.executable, "-m", "venv", "venv", cwd=folder)
            _run(folder / "venv/bin/pip", "install", "-c", "constraints.txt", ".", cwd=folder / "source")
            (folder / "installed").touch()
    return Release(folder)
