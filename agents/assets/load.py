"""A load that cannot be moved."""

from agents.assets.base import Asset, Part, SignedPower
from agents.program import Program


class Load(Asset):
    power_kw: SignedPower  # negative where a meter nets off generation behind it

    def add_to(self, program: Program) -> Part:
        return Part(program.constant(-self.power_kw))
