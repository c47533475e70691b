"""What passes between the steering and a site's equipment, over MQTT or through an EMS's own code.

Each power has its asset's own sign: a store's charging, a load's use and a plant's output are positive.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol, TypeAlias

# auto: the device's own safe behaviour, as after an expiry.  self_consume: a battery evens out the meter.
# hold: no power.  charge, discharge: a store, at the power.  run: a load or generator, at the power.
# limit: a plant gives at most the power.  cool: a heat pump cools, at the power.
Mode: TypeAlias = Literal["auto", "self_consume", "hold", "charge", "discharge", "run", "limit", "cool"]
# With the community's price; against the site's own tariff; or not at all, for want of readings.
Course: TypeAlias = Literal["community", "alone", "released"]

TICKS_VALID = 3  # of a decision, which so outlasts two lost ticks


class AssetKey(NamedTuple):
    kind: str  # the site file's list, such as "batteries"
    name: str


@dataclass(frozen=True)
class Measurement:
    """Of one asset. None stands for a reading that is missing, stale or not a number."""

    power_kw: float | None = None
    level: float | None = (
        None  # a store's kWh, a building's °C, or the kWh that a flexible load still needs today
    )
    plugged_in: bool | None = None  # of a vehicle
    available_kw: float | None = None  # what a plant could give, or a flexible load would use, if left alone


@dataclass(frozen=True)
class Snapshot:
    meter_kw: float | None  # the net inflow
    assets: Mapping[AssetKey, Measurement] = field(default_factory=dict)
    advice_only: bool = False  # commands will not be followed, so the site bids its meter as it stands


@dataclass(frozen=True)
class Command:
    mode: Mode
    power_kw: float = 0.0  # never negative: the mode has the direction


@dataclass(frozen=True)
class Outlook:
    """Today's plan, for an owner to look at."""

    starts: tuple[str, ...]  # of its slots, in ISO 8601
    meter_kw: tuple[float, ...]
    price_per_kwh: tuple[float, ...]  # empty without an agreement
    saving: float  # that the plan expects against the site alone


@dataclass(frozen=True)
class Decision:
    """Of one tick. Times are epoch seconds."""

    seconds: float
    expires: float  # from when each device must be back on its own behaviour, if it has heard nothing since
    course: Course
    commands: Mapping[AssetKey, Command]
    price_per_kwh: float | None = None  # the live price; alone, what a kWh is worth to the site
    warnings: tuple[str, ...] = ()  # why a device, or the whole site, is left to itself
    outlook: Outlook | None = None


class Equipment(Protocol):
    """Neither call may block for long, or raise because a device or broker is away."""

    def read(self) -> Snapshot: ...

    def apply(self, decision: Decision) -> None: ...
