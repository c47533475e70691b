"""Running `study` or `replay` on two workers, with the time and the memory of all its processes."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import psutil

MOST_GROWTH = 1.1  # of memory, from four weeks to the year


@dataclass(frozen=True)
class Effort:
    seconds: float
    cpu_seconds: float
    peak_mb: float


def resident_mb(process: psutil.Process) -> float:
    with contextlib.suppress(psutil.NoSuchProcess):
        return sum(each.memory_info().rss for each in (process, *process.children())) / 1e6
    return 0.0


def run_period(name: str, community: Path, first: str, last: str, out: Path, *options: str) -> Effort:
    with tempfile.TemporaryFile("w+") as log:
        command = [sys.executable, "-m", "gridpact", name, str(community), "--out", str(out), *options]
        command += ["--from", first, "--to", last, "--workers", "2"]
        start, before, peak_mb = time.perf_counter(), os.times(), 0.0
        with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=log) as process:
            while process.poll() is None:
                peak_mb = max(peak_mb, resident_mb(process))
                # Looking costs CPU too, so it is done seldom.
                with contextlib.suppress(psutil.TimeoutExpired):
                    process.wait(1)
        seconds, after = time.perf_counter() - start, os.times()
        if process.returncode:
            log.seek(0)
            sys.exit(log.read())
        cpu = after.children_user + after.children_system - before.children_user - before.children_system
        return Effort(seconds, cpu, peak_mb)


def conclude(findings: dict[str, bool]) -> None:
    """Print whether each target is met, and exit with 1 if one is not."""
    for text, met in findings.items():
        print(f"{'ok    ' if met else 'MISSED'} {text}")
    sys.exit(not all(findings.values()))
