"""What a newcomer sees of the demo. No real party could see all this: it reads every member's folder."""

import datetime as dt
import time
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path

from agents.service.notices import read_notice
from agents.service.state import DayFolder
from common.errors import GridpactError
from common.system.service import SERVICE_FILE
from common.system.settlements import Settlements, load_signed
from gridpact.showcase.conductor import Conductor
from gridpact.showcase.street import BUY_PRICE, GATE, HOUSEHOLDS, PLANNED_DAY, SELL_PRICE, START, Household

_PATIENCE_SECONDS = 180.0  # for the start, the plan and the settlement: each takes seconds on an idle machine
_DATE = PLANNED_DAY.date().isoformat()
_END = PLANNED_DAY + dt.timedelta(days=1)
_STORES = [home for home in HOUSEHOLDS if home.battery_kwh or home.car_kwh]
_WIDTH = 15  # of a store's column


class Narrator:
    def __init__(self, conductor: Conductor, states: Path, seconds_an_hour: float) -> None:
        """`states` holds each party's state folder under its name."""
        self._conductor, self._states, self._seconds_an_hour = conductor, states, seconds_an_hour
        self._statuses = dict(conductor.statuses)  # as of the last full hour

    def tell(self) -> None:
        _say("Four homes share a street. Each has its own agent, which meets the others only in masked sums.")
        _say(f"They buy from the grid at {BUY_PRICE:.2f} EUR a kWh and sell to it at {SELL_PRICE:.2f}.\n")
        for home in HOUSEHOLDS:
            _say(f"  {home.name:<6}{_belongings(home)}")
        parties = ["house", *(home.name for home in HOUSEHOLDS)]
        self._await(lambda: self._conductor.all_are_there, "the agents and the homes to reach the broker")
        self._await(
            lambda: all((self._states / each / SERVICE_FILE).exists() for each in parties), "the house"
        )

        _say(f"\n1. RECORD, {START:%A %-d %B}. The homes are new, so there is no plan yet. Each agent")
        _say("records its home's readings from MQTT, and already steers by the live price.")
        _say("Power is positive from the grid into the street, and into a store.\n")
        self._live_until(GATE, every_hours=2, pace=self._seconds_an_hour)
        _say(f"\n2. PLAN, at the {GATE:%H:%M} gate. Each agent forecasts {PLANNED_DAY:%A} from its record,")
        _say("and they bargain over trades and payments. A negative payment is received.\n")
        self._tell_plan()
        self._live_until(PLANNED_DAY, every_hours=0, pace=0.0)
        _say(f"\n3. STEER, {PLANNED_DAY:%A %-d %B}. At each tick the bids meet in one price: low while the")
        _say("street has sun to spare, and high while it must buy. Each store follows that price.\n")
        self._live_until(_END, every_hours=1, pace=self._seconds_an_hour)
        _say("\n4. SETTLE. The recorded meters say who shared how much, and everyone signs.\n")
        self._tell_settlement()

    def _live_until(self, end: dt.datetime, every_hours: int, pace: float) -> None:
        clock = self._conductor.clock
        if every_hours:
            stores = "".join(f"{_store_name(home):>{_WIDTH}}" for home in _STORES)
            _say(f"   time  price  planned    street{stores}")
        hour_began = time.monotonic()
        while clock() < end.timestamp():
            self._conductor.tick()
            now = dt.datetime.fromtimestamp(clock(), START.tzinfo)
            # A reading shows the devices as the tick before has left them, so that tick's price goes with it.
            if now.minute == 0:
                self._statuses = dict(self._conductor.statuses)
            elif now.minute == 15 and self._statuses and every_hours and now.hour % every_hours == 0:
                time.sleep(max(0.0, hour_began + pace - time.monotonic()))
                hour_began = time.monotonic()
                _say(self._row(now))

    def _row(self, now: dt.datetime) -> str:
        readings, statuses = self._conductor.readings, self._statuses.values()
        prices = [each["price_per_kwh"] for each in statuses if each["course"] == "community"]
        planned = [each["planned_kw"] for each in statuses if each["planned_kw"] is not None]
        row = f"  {now:%H}:00" + (f"{prices[0]:7.3f}" if prices else f"{'-':>7}")
        row += f"{sum(planned):+z6.1f} kW" if len(planned) == len(HOUSEHOLDS) else f"{'-':>9}"
        row += f"{sum(each['meter_w'] for each in readings.values()) / 1000:+z7.1f} kW"
        for seen in (readings[home.name] for home in _STORES):
            state = f"{seen['store_w'] / 1000:+z.1f} kW {seen['store_percent']:3.0f}%"
            row += f"{state if seen['plugged_in'] else 'away':>{_WIDTH}}"
        courses = Counter(self._statuses.get(home.name, {}).get("course", "offline") for home in HOUSEHOLDS)
        return row + "".join(
            f"  {count} {course}" for course, count in courses.items() if course != "community"
        )

    def _tell_plan(self) -> None:
        folders = [DayFolder(self._states / home.name / _DATE, home.name, None) for home in HOUSEHOLDS]
        self._await(
            lambda: all((notice := read_notice(each)) and notice.final for each in folders), "the plan"
        )
        _table("buys kWh", "sells kWh", "pays EUR", "expects to save")
        for folder in folders:
            notice, result = read_notice(folder), folder.result()
            if not (result and result["status"] == "agreed"):
                raise GridpactError(f"{folder.name} has no agreement: {notice and notice.reason}")
            entry = result["members"][folder.name]
            bought, sold = (sum(max(sign * kw, 0.0) for kw in entry["trade_kw"]) for sign in (1, -1))
            _line(folder.name, bought, sold, entry["payment"], entry["saving"])

    def _tell_settlement(self) -> None:
        held = {name: Settlements(self._states / name) for name in (home.name for home in HOUSEHOLDS)}
        self._conductor.tick()  # the agents then know that the day's recording is complete
        self._await(lambda: all(each.paths(_DATE) for each in held.values()), "the settlement")
        _table("took kWh", "gave kWh", "pays EUR", "saved by sharing")
        total = 0.0
        for name, settlements in held.items():
            line = load_signed(settlements.paths(_DATE)[-1]).lines[name]
            saved = BUY_PRICE * line.taken_kwh - SELL_PRICE * line.given_kwh - line.payment
            _line(name, line.taken_kwh, line.given_kwh, line.payment, saved)
            total += saved
        _say(f"\nThe signatures are valid. Sharing saved the street {total:.2f} EUR on {PLANNED_DAY:%A},")
        _say("against the same meters billed by the supplier alone.")

    def _await(self, condition: Callable[[], bool], what: str) -> None:
        if not self._conductor.wait(condition, _PATIENCE_SECONDS):
            raise GridpactError(f"waited {_PATIENCE_SECONDS:g} s in vain for {what}")


def _say(text: str) -> None:
    print(text, flush=True)


def _table(*headings: str) -> None:
    _say(" " * 8 + _columns(headings))


def _line(name: str, first_kwh: float, second_kwh: float, payment: float, saving: float) -> None:
    _say(
        f"  {name:<6}"
        + _columns([f"{first_kwh:.1f}", f"{second_kwh:.1f}", f"{payment:z.2f}", f"{saving:z.2f}"])
    )


def _columns(cells: Iterable[str]) -> str:
    return "".join(f"{cell:>{width}}" for cell, width in zip(cells, (10, 11, 11, 18), strict=True))


def _store_name(home: Household) -> str:
    return f"{home.name}'s {'car' if home.car_kwh else 'battery'}"


def _belongings(home: Household) -> str:
    things = (home.roof_kw, "kW solar roof"), (home.battery_kwh, "kWh battery"), (home.car_kwh, "kWh car")
    return ", ".join(f"{size:g} {thing}" for size, thing in things if size)
