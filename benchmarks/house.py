"""What a large pool costs the house alone: a day of 96 slots, and a tick of the live market.

The house is the real program in a process of its own, and the members are `stand_ins` on loopback. They share
the cores with it, so the wall time includes theirs, and the processor time is the house's alone. Both count
from when all are connected. Traffic is the messages' own bytes, both ways. It needs Linux.
"""

import argparse
import contextlib
import multiprocessing
import os
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from multiprocessing.synchronize import Barrier
from pathlib import Path
from threading import BrokenBarrierError
from typing import Any

from stand_ins import DATE, PATIENCE_SECONDS, clear_a_day, trade_live

from common.market.community import MAX_WHOLE_COPIES, Community, parse_community
from common.protocol.keys import SecretKey

PROCESSES = 2  # of stand-ins, which take two open files each
TICKS = 3
_gate: Barrier  # which the stand-ins' processes inherit


@dataclass(frozen=True)
class Cost:
    wall_seconds: float
    cpu_seconds: float
    peak_mb: float
    ready_seconds: float  # from the house's start until all are connected


def write_community(folder: Path, keys: dict[str, SecretKey], market: str) -> Community:
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    (house := SecretKey()).save(folder / "house.key")
    text = 'name = "large"\ntimezone = "UTC"\ncurrency = "EUR"\nslot_minutes = 15\n'
    text += f'[market]\ntopology = "pool"\ngate_time = "23:59:59"\n{market}'
    text += f'[house]\naddress = "tcp://127.0.0.1:{port}"\npublic_key = "{house.public}"\n'
    text += "".join(
        f'[[members]]\nname = "{name}"\ntrade_limit_kw = 20\npublic_key = "{key.public}"\n'
        for name, key in keys.items()
    )
    (folder / "community.toml").write_text(text)
    return parse_community(text, "the benchmark's community")


@contextlib.contextmanager
def house_in(folder: Path, *options: str) -> Iterator[int]:
    command = [sys.executable, "-m", "gridpact", "house", "community.toml", "--key", "house.key"]
    with (
        (folder / "log").open("w") as log,
        subprocess.Popen(
            [*command, "--state", "state", *options], cwd=folder, stdout=log, stderr=log
        ) as house,
    ):
        try:
            yield house.pid
        except Exception:
            print((folder / "log").read_text()[-2000:], file=sys.stderr)
            raise
        finally:
            house.kill()


def cpu_seconds(pid: int) -> float:
    """Of all its threads, and also once it has ended, until it is waited for."""
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def peak_mb(pid: int) -> float:
    return int(Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024


def _play(part: Callable[..., Any], community: Community, keys: dict[str, SecretKey]) -> Any:
    try:
        return part(community, keys, _gate)
    except Exception:
        _gate.abort()
        raise


def measure(
    keys: dict[str, SecretKey], market: str, part: Callable[..., Any], waits: int, *options: str
) -> tuple[Cost, list[Any]]:
    """Between the stand-ins' last two waits at the gate."""
    global _gate
    forking, named = multiprocessing.get_context("fork"), list(keys.items())
    _gate = forking.Barrier(PROCESSES + 1, timeout=3 * PATIENCE_SECONDS)
    with tempfile.TemporaryDirectory() as scratch:
        community, started = write_community(folder := Path(scratch), keys, market), time.monotonic()
        with house_in(folder, *options) as pid, ProcessPoolExecutor(PROCESSES, forking) as pool:
            parts: list[Future[Any]] = [
                pool.submit(_play, part, community, dict(named[at::PROCESSES])) for at in range(PROCESSES)
            ]
            marks = []
            with contextlib.suppress(BrokenBarrierError):  # the part that broke it says why
                for _ in range(waits):
                    _gate.wait()
                    marks.append((time.monotonic(), cpu_seconds(pid), peak_mb(pid)))
            results = [each.result() for each in parts]
    (began, cpu_before, _), (ended, cpu, peak) = marks[-2:]
    return Cost(ended - began, cpu - cpu_before, peak, marks[0][0] - started), results


def show(label: str, cost: Cost, wall_seconds: float, cpu_seconds: float, traffic: list[int]) -> None:
    kb = " | ".join(f"{each(traffic) / 1000:,.1f}" for each in (statistics.median, statistics.fmean, max))
    times = f"{wall_seconds:.2f} | {cpu_seconds:.2f} | {cost.peak_mb:.0f}"
    print(f"| {label} | {times} | {kb} | {cost.ready_seconds:.0f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, nargs="+", default=[100, 1000, 10_000])
    parser.add_argument("--contracts", nargs="+", choices=["open", "sealed"], default=["open", "sealed"])
    parser.add_argument("--copies", choices=["excerpts", "whole"], default="excerpts")
    parser.add_argument("--only", choices=["day", "tick"])
    parser.add_argument("--live-seconds", type=int, help="by default from 2 to 15, by the pool's size")
    options = parser.parse_args()
    if any(count < 4 or count % 2 for count in options.members):
        parser.error("--members must be even and at least 4, since the stand-ins trade in pairs")
    if options.copies == "whole" and max(options.members) > MAX_WHOLE_COPIES:
        parser.error(f"whole copies are for at most {MAX_WHOLE_COPIES} members")
    print(f"{os.cpu_count()} cores, at a load of {os.getloadavg()[0]:.1f}; copies = {options.copies}\n")
    print("| | Members | Contracts | Wall, s | CPU, s | Peak, MB | Median, kB | Mean | Most | Start-up, s |")
    print("|---|--:|---|--:|--:|--:|--:|--:|--:|--:|")
    for count in options.members:
        keys = {f"home-{number:05}": SecretKey() for number in range(count)}
        for contracts in options.contracts:
            market = f'contracts = "{contracts}"\ncopies = "{options.copies}"\n'
            if options.only != "tick":
                cost, parts = measure(keys, market, clear_a_day, 2, "--date", DATE)
                traffic = [each for part in parts for each in part]
                show(f"day | {count:,} | {contracts}", cost, cost.wall_seconds, cost.cpu_seconds, traffic)
            if options.only != "day":
                seconds = options.live_seconds or (2 if count <= 200 else 5 if count <= 2000 else 15)
                market += f'settlement = "metered"\nlive_seconds = {seconds}\n'
                cost, parts = measure(
                    keys, market, partial(trade_live, ticks=TICKS), 3, "--status", "127.0.0.1:0"
                )
                slowest = statistics.median(map(max, *(delays for _, delays in parts)))
                traffic = [each for part, _ in parts for each in part]
                show(f"tick | {count:,} | {contracts}", cost, slowest, cost.cpu_seconds / TICKS, traffic)


if __name__ == "__main__":
    main()
