"""Homes that are steered every 30 s, with devices and readings that lag.

The physics here is written apart from the product's. It prints the figures of docs/explanation/steering.md:

    python -m tests.agents.steer.street
"""

import datetime as dt
from collections import deque
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

import numpy as np

from agents.site.file import SiteSource
from agents.steer.helm import Helm
from agents.steer.memory import Memory
from agents.steer.signals import AssetKey, Command, Measurement, Snapshot
from common.market.live import LiveBid, LiveOutcome, beyond_limits_kw, clear
from common.market.transformer import Transformer
from tests.agents.site.building import community_of, hourly, site

TICK, TICKS, HOURS = 30, 2880, 30 / 3600
FIRST = dt.date(2016, 4, 12)
BUY, SELL = hourly(0.22, h16_21=0.45), 0.06
BATTERY, CAR, PUMP, BOILER, ROOF = (
    AssetKey(kind, name)
    for kind, name in [
        ("batteries", "it"),
        ("vehicles", "it"),
        ("heat_pumps", "it"),
        ("flexible_loads", "it"),
        ("renewables", "roof"),
    ]
)
STAY = {"arrive": "17:30", "depart": "06:45", "arrival_kwh": 30, "departure_kwh": 45}
EQUIPMENT = {
    BATTERY: {
        "capacity_kwh": 10,
        "charge_kw": 5,
        "discharge_kw": 5,
        "initial_kwh": 5,
        "charge_efficiency": 0.95,
        "discharge_efficiency": 0.95,
        "wear_per_kwh": 0.01,
    },
    CAR: {"capacity_kwh": 60, "charge_kw": 7, "stays": [STAY]},
    PUMP: {
        "max_kw": 3,
        "cop": 3,
        "outdoor_c": 6,
        "heat_loss_kw_per_c": 0.18,
        "heat_capacity_kwh_per_c": 7,
        "min_c": 20,
        "max_c": 22,
        "initial_c": 20.5,
    },
    BOILER: {"preferred_kw": 0.25, "max_kw": 2, "discomfort": 0.005},
}
REAL_OUTDOOR_C = 4  # colder than forecast
HOMES = {"a": (8, [BATTERY, CAR]), "b": (0, [PUMP, BOILER]), "c": (9, [BATTERY, PUMP]), "d": (5, [BATTERY])}


@dataclass(frozen=True)
class Lags:
    """In ticks."""

    meter: int = 0
    readings: int = 0  # of the devices
    commands: int = 0


def weather(seed, rough):
    """By tick: a load with a kettle now and then, and the sun between clouds."""
    random, hours = np.random.default_rng(seed), np.arange(TICKS) * HOURS
    load = 0.4 + 1.2 * np.exp(-(((hours - 19) / 2) ** 2))
    sun = np.maximum(np.sin(np.pi * (hours - 6) / 13), 0) ** 2 * (hours > 6) * (hours < 19)
    if rough:
        load = load + 2 * np.repeat(random.random(TICKS // 6) < 0.08, 6) + random.normal(0, 0.05, TICKS)
        sun = sun * np.interp(hours, np.arange(144) / 6, random.choice([0.35, 1.0, 1.0], 144))
    return load, sun


@dataclass
class Home:
    pv_kw: float
    keys: list
    lags: Lags
    grid: dict
    levels: dict = field(default_factory=lambda: {BATTERY: 5.0, CAR: 30.0, PUMP: 20.5, BOILER: 0.0})
    log: dict = field(
        default_factory=dict
    )  # by tick of the last day: meter, and each key's command, kW and level

    def __post_init__(self):
        self.waiting = deque([{}] * (self.lags.commands + 1), self.lags.commands + 1)
        self.seen = deque(maxlen=3)

    def forecast(self, day):
        load, sun = (series.reshape(24, -1).mean(axis=1) for series in weather(0, False))
        tables = site(
            (load + 0.16).tolist(),
            (0.8 * self.pv_kw * sun).tolist(),
            {"buy_price": BUY, "sell_price": SELL} | self.grid,
            **{key.kind: EQUIPMENT[key] for key in self.keys},
        )
        return SiteSource(tables, Path(), "home").on(day, "EUR", lambda _: None)

    def live(self, hour, load_kw, sun_kw):
        """One tick, under the commands that have arrived."""
        commands, levels = self.waiting[0], self.levels
        is_home = not 6.75 <= hour < 17.5
        if abs(hour - 17.5) < HOURS / 2:
            levels[CAR] = 30.0
        roof = commands.get(ROOF, Command("auto"))
        output_kw = min(sun_kw, roof.power_kw) if roof.mode == "limit" else sun_kw
        meter_kw, measured = load_kw - output_kw, {ROOF: Measurement(output_kw)}
        for key in sorted(self.keys, key=BATTERY.__eq__):
            command = commands.get(key, Command("auto"))
            kw = command.power_kw * (-1 if command.mode == "discharge" else 1)
            if key == BATTERY:
                kw = -meter_kw if command.mode in ("auto", "self_consume") else kw
                kw = min(max(kw, -5, -0.95 * levels[key] / HOURS), 5, (10 - levels[key]) / 0.95 / HOURS)
                levels[key] += HOURS * kw * (0.95 if kw > 0 else 1 / 0.95)
                reading = Measurement(kw, round(levels[key], 1))
            elif key == CAR:
                kw *= is_home
                levels[key] += HOURS * kw
                reading = Measurement(kw, 0.6 * (levels[key] // 0.6), is_home)  # in whole percent
            elif key == PUMP:
                levels[key] += HOURS * (3 * kw - 0.18 * (levels[key] - REAL_OUTDOOR_C)) / 7
                reading = Measurement(kw, round(levels[key], 1))
            else:
                levels[key] = levels[key] * (hour > 0) + HOURS * kw
                reading = Measurement(kw)
            meter_kw, measured[key] = meter_kw + kw, reading
            self.log.setdefault(key, []).append((command, kw, levels[key]))
        self.log.setdefault("meter", []).append(meter_kw)
        self.seen.appendleft((meter_kw, measured))

    def snapshot(self):
        meter, readings = (
            self.seen[min(lag, len(self.seen) - 1)] for lag in (self.lags.meter, self.lags.readings)
        )
        return Snapshot(meter[0], readings[1])

    def series(self, key, column):
        return [row[("command", "kw", "level").index(column)] for row in self.log[key]]


def live_through(
    lags, *, days=2, rough=True, together=True, price=None, grid=None, homes=HOMES, transformer=None
):
    """The homes with their last day's log. `price` stands in for the market's, by tick."""
    community = community_of(homes, topology="pool", settlement="metered", live_seconds=TICK)
    community = community.model_copy(update={"transformer": transformer and Transformer(**transformer)})
    street = {name: Home(pv_kw, keys, lags, grid or {}) for name, (pv_kw, keys) in homes.items()}
    helms = {name: Helm(community, name, Memory()) for name in street}
    for number in range(days):
        day = community.day(FIRST + dt.timedelta(days=number))
        loads = {name: weather([number, place], rough)[0] for place, name in enumerate(street)}
        sun, limits = weather(number, rough)[1], community.transformer_limits(day)
        for name, home in street.items():
            helms[name].begin(day, home.forecast(day), None)
            home.log = {}
        for tick in range(TICKS):
            for name, home in street.items():
                home.live(tick * HOURS, loads[name][tick], home.pv_kw * sun[tick])
            # A tick's readings are of the 30 s before it, and the day's last tick is taken twice.
            seconds = day.edges[0] + TICK * min(tick + 1, TICKS - 1)
            bids = [helms[name].bid(seconds, home.snapshot()) for name, home in street.items()]
            total = LiveBid(
                *(sum(parts) for parts in zip(*(vars(bid).values() for bid in bids), strict=True))
            )
            excess_kw = beyond_limits_kw(total, limits, day.slot_at(seconds)) if limits else None
            outcome = clear(total, community.market.typical_price_per_kwh, excess_kw) if together else None
            outcome = LiveOutcome(price(tick)) if price else outcome
            for name, home in street.items():
                home.waiting.append(helms[name].decide(outcome).commands)
    return street


def net_kw(street):
    return np.sum([home.log["meter"] for home in street.values()], axis=0)


def bill(street):
    """Of the community, on hourly meters, less the cheap rate on what its stores gained in the day."""
    kwh = net_kw(street).reshape(24, -1).mean(axis=1)
    gained_kwh = sum(
        kwh_per_level * np.diff(np.array(home.series(key, "level"))[[0, -1]])[0]
        for home in street.values()
        for key, kwh_per_level in ((BATTERY, 1), (CAR, 1), (PUMP, 7 / 3))
        if key in home.keys
    )
    return float(np.where(kwh > 0, BUY, SELL) @ kwh - min(BUY) * gained_kwh)


def most(street, key, count):
    return max(count(home.series(key, "command")) for home in street.values() if key in home.keys)


def changes(commands):
    return sum(before != after for before, after in pairwise(commands))


def starts(commands):
    """From rest or from the other direction."""
    modes = [command.mode for command in commands]
    return sum(after not in (before, "hold", "auto") for before, after in pairwise(modes))


def travel_kw(street, key=BATTERY):
    """How far the devices' power moves in all, up and down."""
    return sum(np.abs(np.diff(home.series(key, "kw"))).sum() for home in street.values() if key in home.keys)


if __name__ == "__main__":
    print("lags | bill | batteries' travel | starts/changes of a battery, car, heat pump and boiler")
    for lags in [Lags(), Lags(1, 1, 1), Lags(2, 2, 2), Lags(2, 0, 2), Lags(0, 2, 2)]:
        street = live_through(lags, days=3)
        counts = [
            f"{most(street, key, starts)}/{most(street, key, changes)}"
            for key in (BATTERY, CAR, PUMP, BOILER)
        ]
        print(lags, f"{bill(street):.2f}", f"{travel_kw(street):.0f}", *counts, sep=" | ")
