"""A load that cannot be moved."""

import numpy as np

from agents.assets.base import Asset, Part, SignedPower
from agents.program import Program
from common.slots import Day


class Load(Asset):
    power_kw: SignedPower  # negative where a meter nets off generation behind it

    def add_to(self, program: Program, day: Day) -> Part:
        fed_in = np.maximum(-self.power_kw, 0)
        return Part(program.constant(-self.power_kw), production_kw=fed_in, plant_kw=fed_in, spare_kw=fed_in)
