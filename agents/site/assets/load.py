"""A load that cannot be moved."""

from typing import ClassVar, Self

import numpy as np

from agents.series import Quantity
from agents.site.assets.base import Asset, Part, Rating, SignedPower
from agents.site.assets.device import Choice, Device
from agents.solving.program import Program
from common.market.slots import Day, Vector


class Load(Asset):
    power_kw: SignedPower  # negative where a meter nets off generation behind it

    uncertain: ClassVar = {"power_kw": (Quantity.POWER, True)}

    def add_to(self, program: Program, day: Day) -> Part:
        fed_in = self.fixed_output_kw()
        return Part(program.constant(-self.power_kw), production_kw=fed_in, plant_kw=fed_in, spare_kw=fed_in)

    def ratings(self) -> list[Rating]:
        return [Rating.of(self, "power_kw", supplies=bool(-self.power_kw.min() > self.power_kw.max()))]

    def demands_kw(self) -> dict[str, Vector]:
        return {"power_kw": np.maximum(self.power_kw, 0)}

    def fixed_output_kw(self) -> Vector:
        return np.maximum(-self.power_kw, 0)

    def shedding(self, unserved: Vector, curtailed: Vector) -> Self:
        kept = 1 - np.where(self.power_kw > 0, unserved, curtailed)
        return self.model_copy(update={"power_kw": kept * self.power_kw + 0.0})

    def surplus_keys(self) -> list[str]:
        return ["power_kw, which is negative"] if self.power_kw.min() < 0 else []

    def unsteered_kw(self) -> Vector:
        return self.power_kw

    def device(self, day: Day, schedule: None, expected: Self | None) -> Device:
        return _Load(self.power_kw)


class _Load(Device):
    def __init__(self, power_kw: Vector) -> None:
        super().__init__(len(power_kw))
        self._power_kw = power_kw

    def choose(self, slot: int, surplus_kw: float, buy_price: float) -> Choice:
        return Choice(*[-self._power_kw[slot]] * 3)
