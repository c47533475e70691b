"""An agent's memory and disk over a month of live operation. Linux only.

python -m benchmarks.live_month ticks      one site's loop in this process, with a tick every 30 s
python -m benchmarks.live_month services   the demo's street as real processes, planned and settled each day
"""

import argparse
import datetime as dt
import tempfile
import time
import tomllib
from pathlib import Path

import psutil

from agents.history.recorder import Recorder
from agents.history.store import HISTORY_FOLDER, MEMORY_FILE, History
from agents.service.ticks import Ticks
from agents.site.file import SiteSource
from agents.steer.signals import AssetKey, Decision, Measurement, Snapshot
from common.market.community import parse_community
from common.market.live import clear
from common.system.files import DAY_FOLDERS
from common.system.logs import configure_logs
from gridpact.showcase.home import Home, Order
from gridpact.showcase.street import HOUSEHOLDS, START, TICK_SECONDS, street_files
from tests.gridpact.showcase.street import NAMES, running_street

ANNA = HOUSEHOLDS[0]
DAY_SECONDS = 86_400
HEADING = "day  memory MB  open files  history kB  steering kB  days' records kB"


class WiredHome(Home):
    """A simulated home as an EMS's own equipment."""

    steered_ticks = 0

    def read(self) -> Snapshot:
        seen = {key: float(value) for key, value in self.readings().items() if key != "store_mode"}
        battery = Measurement(seen["store_w"] / 1000, seen["store_percent"] / 100 * ANNA.battery_kwh)
        roof = Measurement(seen["roof_w"] / 1000)
        assets = {AssetKey("batteries", "battery"): battery, AssetKey("renewables", "roof"): roof}
        return Snapshot(seen["meter_w"] / 1000, assets)

    def apply(self, decision: Decision) -> None:
        self.steered_ticks += decision.course == "community"
        for key, command in decision.commands.items():
            self.obey(key.kind, Order(command.mode, command.power_kw, decision.expires))


def row(day: int, process: psutil.Process, state: Path) -> str:
    history, memory, records = (
        sum(path.stat().st_size for path in state.glob(pattern)) / 1000
        for pattern in (f"{HISTORY_FOLDER}/*.json", MEMORY_FILE, f"{DAY_FOLDERS}/[!.]*")
    )
    return (
        f"{day:3} {process.memory_info().rss / 1e6:10.1f} {process.num_fds():11} "
        f"{history:11.0f} {memory:12.1f} {records:17.0f}"
    )


def ticks(state: Path, days: int, tick_seconds: int) -> None:
    files = street_files("unused", 1)
    text = files["community.toml"].replace(f"live_seconds = {TICK_SECONDS}", f"live_seconds = {tick_seconds}")
    community, home = parse_community(text, "community"), WiredHome(ANNA, START.timestamp())
    source = SiteSource(tomllib.loads(files[f"{ANNA.name}.toml"]), state, "site")
    loop = Ticks(community, ANNA.name, source, state, home, Recorder(History(state)))
    typical_price, began = community.market.typical_price_per_kwh, time.process_time()
    for day in range(days):
        for offset in range(0, DAY_SECONDS, tick_seconds):
            home.advance(seconds := START.timestamp() + day * DAY_SECONDS + offset)
            loop.tick(seconds, lambda bid: clear(bid, typical_price))
        print(row(day + 1, psutil.Process(), state), flush=True)
    count = days * DAY_SECONDS // tick_seconds
    print(f"{home.steered_ticks} of {count} ticks steered")
    print(f"{1000 * (time.process_time() - began) / count:.2f} ms of processor time a tick")


def services(folder: Path, days: int) -> None:
    with running_street(folder) as street:
        conductor = street.conductor
        assert conductor.wait(lambda: conductor.all_are_there, 120)
        for day in range(days):
            tomorrow = (START + dt.timedelta(days=day + 1)).date().isoformat()
            for tick in range(1, DAY_SECONDS // TICK_SECONDS + 1):
                conductor.tick()
                if tick * TICK_SECONDS == 21 * 3600:  # an hour after the gate, the clock waits for the plan
                    plans = [folder / name / tomorrow / "result.json" for name in NAMES]
                    conductor.wait(lambda plans=plans: all(map(Path.exists, plans)), 120)
            print(row(day + 1, psutil.Process(street.running[ANNA.name].pid), folder / ANNA.name), flush=True)
    for file in ("agreement.json", "settlement-1.json"):
        print(f"{len(list((folder / ANNA.name).glob(f'*/{file}')))} days have {file}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("mode", choices=["ticks", "services"])
    parser.add_argument("--days", type=int, default=30)
    parser.add_argument("--tick-seconds", type=int, default=30, help="with ticks")
    options = parser.parse_args()
    configure_logs()
    print(HEADING)
    with tempfile.TemporaryDirectory() as scratch:
        if options.mode == "ticks":
            ticks(Path(scratch), options.days, options.tick_seconds)
        else:
            services(Path(scratch), options.days)
