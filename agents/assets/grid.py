"""The connection to the main grid: equations (2)-(4) and the export cap."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from agents.assets.base import Part, Power, Price
from agents.program import Linear, Program
from common.tomlfile import Table


class Grid(Table):
    import_limit_kw: Power
    export_limit_kw: Power
    buy_price: Price
    sell_price: Price
    export_rule: Literal["plant", "paper"] = "plant"

    def add_to(self, program: Program, parts: Sequence[Part], trade: Linear) -> tuple[Linear, Linear]:
        """Add import and export, and the balance (13) of the whole site."""
        hours = program.slot_hours
        surplus = sum((part.supply_kw for part in parts), trade)
        paper = self.export_rule == "paper"
        cap = sum((part.spare_kw if paper else part.plant_kw for part in parts), program.constant())
        # One meter never imports and exports at once, so neither exceeds what the site can take or give.
        # Saying so keeps the numbers in scale when a limit is set to "more than enough".
        least, most = program.extremes(surplus)
        imports = program.variables(
            0.0, np.clip(-least, 0, self.import_limit_kw), cost=hours * self.buy_price, tie_break=1.0
        )
        most = np.minimum(most, program.extremes(cap)[1])
        exports = program.variables(0.0, np.clip(most, 0, self.export_limit_kw), cost=-hours * self.sell_price)
        if paper:
            program.limit(exports - cap, ceiling=0.0)
        program.equate(surplus + imports - exports)
        return imports, exports
