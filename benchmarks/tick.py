"""How long a tick of the live market takes: the real house, and real links over loopback.

A tick's time runs from its first instant until the last member has the price. It includes masks, blinding
and encryption, and leaves out making the bid. The members are threads, spread over as many processes as
there are cores.
"""

import argparse
import multiprocessing
import os
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import structlog
from house import write_community

from agents.service.live_link import LiveLink
from common.market.live import LiveBid, ladder
from common.protocol.keys import SecretKey
from common.system.roster import Roster


def steer(folder: Path, keys: dict[str, SecretKey], until: float) -> list[tuple[float, float]]:
    """For each price that one of these members heard: its tick, and how long after that it came."""
    structlog.configure(logger_factory=structlog.ReturnLoggerFactory())
    roster, stop, heard = Roster.read(folder / "community.toml"), threading.Event(), []

    def member(name: str) -> None:
        worth = np.random.default_rng(list(keys[name].seed)).uniform(0.13, 0.27)
        bid = LiveBid(0.5 + 3 * np.clip((worth - ladder(0.2)) / 0.02, -1, 1), 0.5, 6.0)
        with LiveLink(roster, name, keys[name], None) as link:
            while (tick := link.next_tick(stop)) is not None:
                if link.trade(bid):
                    heard.append((tick, time.time() - tick))

    threads = [threading.Thread(target=member, args=(name,)) for name in keys]
    for thread in threads:
        thread.start()
    time.sleep(until - time.time())
    stop.set()
    for thread in threads:
        thread.join()
    return heard


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=100)
    parser.add_argument("--ticks", type=int, default=20)
    parser.add_argument("--live-seconds", type=int, default=4)
    options = parser.parse_args()
    keys = [(f"home-{number}", SecretKey()) for number in range(options.members)]
    cores, load = os.cpu_count() or 1, os.getloadavg()[0]
    with tempfile.TemporaryDirectory() as scratch, multiprocessing.Pool(cores) as pool:
        market = f'settlement = "metered"\nlive_seconds = {options.live_seconds}\n'
        write_community(folder := Path(scratch), dict(keys), market)
        files = "community.toml", "--key", "house.key", "--state", "state"
        with subprocess.Popen(
            [sys.executable, "-m", "gridpact", "house", *files, "--status", "127.0.0.1:0"],
            cwd=folder,
            stderr=subprocess.DEVNULL,
        ) as house:
            try:
                until = time.time() + 5 + (options.ticks + 2) * options.live_seconds  # with time to gather
                parts = pool.starmap(steer, [(folder, dict(keys[at::cores]), until) for at in range(cores)])
            finally:
                house.terminate()
    delays = defaultdict(list)
    for tick, seconds in (each for part in parts for each in part):
        delays[tick].append(seconds)
    whole = {tick: max(each) for tick, each in delays.items() if len(each) == options.members}
    if not whole:
        sys.exit("no tick had a price for every member; try a larger --live-seconds")
    spanned = round((max(whole) - min(whole)) / options.live_seconds) + 1
    print(
        f"{options.members} members on {cores} cores, at a load of {load:.1f} before the run: "
        f"{len(whole)} of {spanned} ticks had a price for all, "
        f"after {statistics.median(whole.values()):.3f} s in the median "
        f"and {max(whole.values()):.3f} s at worst"
    )


if __name__ == "__main__":
    main()
