"""A simulated home, with no I/O. Its devices obey a command until it expires, and then act by themselves."""

import math
import random
from dataclasses import dataclass

from gridpact.showcase import street
from gridpact.showcase.street import EFFICIENCY, STORE_KW, Household

_STEP_SECONDS = 60
_SUNRISE, _SUNSET = 5.5, 21.0  # o'clock
_CLEAR_SKY = 0.8  # of a roof's rating, at noon
_FIRST_LEVEL = 0.3  # of a battery


@dataclass(frozen=True)
class Order:
    mode: str = "auto"
    power_kw: float = 0.0
    expires: float = math.inf


class Home:
    """It has one store at most, a battery or a car. Powers are those of the last step."""

    def __init__(self, household: Household, seconds: float) -> None:
        self.household, self.seconds = household, seconds
        self._orders: dict[str, Order] = {}
        self._capacity_kwh = household.battery_kwh or household.car_kwh
        self._level_kwh = street.CAR_DEPARTURE_KWH if household.car_kwh else _FIRST_LEVEL * self._capacity_kwh
        self._load_kw = self._roof_kw = self._store_kw = 0.0
        self._plugged_in, self._mode = True, "auto"

    def obey(self, kind: str, order: Order) -> None:
        self._orders["roof" if kind == "renewables" else "store"] = order

    def advance(self, seconds: float) -> None:
        """To the end of the minute in which that falls."""
        while self.seconds < seconds:
            self._step(_STEP_SECONDS / 3600)
            self.seconds += _STEP_SECONDS

    def readings(self) -> dict[str, float | bool | str]:
        return {
            "seconds": self.seconds,
            "meter_w": round(1000 * (self._load_kw - self._roof_kw + self._store_kw)),
            "roof_w": round(1000 * self._roof_kw),
            "store_w": round(1000 * self._store_kw),
            "store_percent": round(100 * self._level_kwh / (self._capacity_kwh or math.inf), 1),
            "store_mode": self._mode,
            "plugged_in": self._plugged_in,
        }

    def _order(self, device: str) -> Order:
        order = self._orders.get(device, Order())
        return order if self.seconds < order.expires else Order()

    def _step(self, hours: float) -> None:
        elapsed_hours = (self.seconds - street.START.timestamp()) / 3600
        self._load_kw, self._roof_kw = _load_kw(self.household, elapsed_hours), _sun(elapsed_hours)
        self._roof_kw *= self.household.roof_kw
        if (ceiling := self._order("roof")).mode == "limit":
            self._roof_kw = min(self._roof_kw, ceiling.power_kw)
        self._plugged_in = not (
            self.household.car_kwh and street.CAR_LEAVES <= elapsed_hours % 24 < street.CAR_ARRIVES
        )
        if not self._plugged_in:
            self._level_kwh = street.CAR_ARRIVAL_KWH
        room_kw = (self._capacity_kwh - self._level_kwh) / (EFFICIENCY * hours)
        left_kw = self._level_kwh * EFFICIENCY / hours if self.household.battery_kwh else 0.0
        wish_kw = self._wish_kw(self._order("store"), hours) * self._plugged_in
        self._store_kw = max(-STORE_KW, -left_kw, min(wish_kw, STORE_KW, room_kw))
        self._level_kwh += hours * self._store_kw * (EFFICIENCY if self._store_kw > 0 else 1 / EFFICIENCY)

    def _wish_kw(self, order: Order, hours: float) -> float:
        self._mode = order.mode
        if order.mode in ("charge", "discharge", "hold"):
            return -order.power_kw if order.mode == "discharge" else order.power_kw
        if self.household.car_kwh:
            return (street.CAR_DEPARTURE_KWH - self._level_kwh) / (EFFICIENCY * hours)
        return self._roof_kw - self._load_kw


def _load_kw(household: Household, elapsed_hours: float) -> float:
    """A peak at breakfast and a larger one in the evening. Each run of the demo has the same chance."""
    hour = elapsed_hours % 24
    shape = 0.5 + 1.2 * math.exp(-((hour - 7.5) ** 2) / 2) + 2.0 * math.exp(-((hour - 19.5) ** 2) / 6)
    return (
        household.load_kw * shape * random.Random(f"{household.name} {int(elapsed_hours)}").uniform(0.7, 1.3)
    )


def _sun(elapsed_hours: float) -> float:
    """As a share of a roof's rating, under clouds that the whole street shares."""
    height = math.sin(math.pi * min(max((elapsed_hours % 24 - _SUNRISE) / (_SUNSET - _SUNRISE), 0.0), 1.0))
    return _CLEAR_SKY * height**2 * random.Random(int(elapsed_hours)).uniform(0.55, 1.0)
