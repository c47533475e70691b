"""Timing a whole process. Memory and traffic come from Linux."""

import compileall
import contextlib
import importlib.util
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from dataclasses import dataclass
from pathlib import Path

GRIDPACT = str(Path(sys.executable).with_name("gridpact"))
SHARED = Path(__file__).resolve().parents[2] / "shared"


@dataclass(frozen=True)
class Measurement:
    seconds: float
    peak_mb: float  # of the largest single process
    loopback_bytes: int
    output: str
    failure: str | None


def require(*paths: Path) -> None:
    """Stop with the reason, if data that gridpact does not ship is missing."""
    if missing := next((path for path in paths if not path.exists()), None):
        sys.exit(
            f"This benchmark needs {missing}, which is not here. gridpact does not ship that data: "
            "docs/explanation/performance.md names its sources, and what can be repeated without it."
        )


def compile_sources() -> None:
    """An installed wheel has its bytecode. A checkout may not, and would compile at every start."""
    for package in ("gridpact", "agents", "clearinghouse", "common"):
        spec = importlib.util.find_spec(package)
        assert spec and spec.origin
        compileall.compile_dir(Path(spec.origin).parent, quiet=1)


def _loopback_bytes() -> int:
    return int(Path("/sys/class/net/lo/statistics/tx_bytes").read_text())


def measure(command: list[object], limit_seconds: float) -> Measurement:
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        traffic, began = _loopback_bytes(), time.perf_counter()
        process = subprocess.Popen(
            list(map(str, command)), stdout=output, stderr=errors, start_new_session=True
        )

        def stop() -> None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)

        timer = threading.Timer(limit_seconds, stop)
        timer.start()
        try:
            _, status, usage = os.wait4(process.pid, 0)
        finally:
            timer.cancel()
            stop()
        seconds = time.perf_counter() - began
        process.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        errors.seek(0)
        failure = None
        if process.returncode:
            last = (errors.read().strip().splitlines() or ["no message"])[-1]
            failure = f"over {limit_seconds:g} s" if seconds >= limit_seconds else f"failed: {last[:120]}"
        return Measurement(
            seconds, usage.ru_maxrss / 1024, _loopback_bytes() - traffic, output.read(), failure
        )
