"""The last tick of a site with equipment, in plain words."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from agents.service.bulletin import Tick
from agents.steer.signals import AssetKey, Command, Course, Measurement, Mode
from common.market.community import Community
from common.market.gates import local_time
from gridpact.owner.concerns import Concern
from gridpact.report.wording import figure, money

_IDLE_KW = 0.005  # it would be shown as 0
_COURSES: dict[Course, str] = {
    "community": "Your devices follow the community's price.",
    "alone": "There is no community price just now, so your devices follow your own tariff.",
    "released": "Your devices are left to run by themselves.",
}
_ORDERS: dict[Mode, str] = {
    "auto": "run by itself",
    "self_consume": "even out the meter",
    "hold": "wait",
    "charge": "charge at {} kW",
    "discharge": "discharge at {} kW",
    "run": "run at {} kW",
    "limit": "give at most {} kW",
    "cool": "cool at {} kW",
}
# By the site file's list: what a power above zero means, what one below does, and how a level reads.
_STORE = "charging at", "discharging at", "{} kWh stored"
_PLANT = "making", "using", "{}"
_WORDS = {
    "batteries": _STORE,
    "vehicles": _STORE,
    "renewables": _PLANT,
    "generators": _PLANT,
    "heat_pumps": ("using", "giving", "{} °C"),
    "flexible_loads": ("using", "giving", "{} kWh to go today"),
}
_OTHER = "using", "giving", "{} kWh"


@dataclass(frozen=True)
class Device:
    name: str
    reading: str
    order: str


@dataclass(frozen=True)
class Now:
    time: str
    course: str
    meter_kw: float | None
    devices: list[Device]
    orders_heading: str  # empty where gridpact gives none


def is_fresh(tick: Tick, seconds: float) -> bool:
    return seconds <= tick.decision.expires


def now_of(tick: Tick, community: Community) -> Now:
    snapshot, decision = tick.snapshot, tick.decision
    course, heading = _COURSES[decision.course], "Told to"
    if not community.is_live:
        course, heading = "Your agent records these readings, and does not steer your devices.", ""
    elif snapshot.advice_only:
        course, heading = "Steering is switched to advice only, so your devices run by themselves.", "Advice"
    devices = [
        Device(key.name, _reading(key, snapshot.assets.get(key)), _order(decision.commands.get(key)))
        for key in dict.fromkeys([*snapshot.assets, *decision.commands])
    ]
    time = f"{local_time(community, decision.seconds):%H:%M:%S}"
    return Now(time, course, _known(snapshot.meter_kw), devices, heading if decision.commands else "")


def concerns_of(tick: Tick, community: Community, seconds: float) -> Iterator[Concern]:
    detail = "; ".join(dict.fromkeys([*tick.faults, *tick.decision.warnings]))
    if not is_fresh(tick, seconds):
        since = f"{local_time(community, tick.decision.seconds):%H:%M on %d %B}"
        advice = "Your devices run by themselves meanwhile. If it lasts, restart the agent."
        yield Concern(f"No new readings since {since}", advice, detail)
    elif _known(tick.snapshot.meter_kw) is None:
        advice = "Its readings are missing or too old. Check the meter, and its link to this machine."
        yield Concern("Your meter is not reporting", advice, detail)
    elif detail:
        advice = "A device that cannot be steered runs by itself."
        yield Concern("Your equipment reports a problem", advice, detail)


def _known(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


def _reading(key: AssetKey, measured: Measurement | None) -> str:
    measured = measured or Measurement()
    if measured.plugged_in is False:
        return "not plugged in"
    above, below, holds = _WORDS.get(key.kind, _OTHER)
    parts = []
    if (kw := _known(measured.power_kw)) is not None:
        parts.append("idle" if abs(kw) < _IDLE_KW else f"{above if kw > 0 else below} {figure(abs(kw))} kW")
    if (level := _known(measured.level)) is not None:
        parts.append(holds.format(money(level, 1)))
    return ", ".join(parts) or "no reading"


def _order(command: Command | None) -> str:
    return _ORDERS[command.mode].format(figure(command.power_kw)) if command else ""
