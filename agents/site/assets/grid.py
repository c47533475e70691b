"""The connection to the main grid: equations (2)-(4) and the export cap."""

from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np

from agents.site.assets.base import DayTable, Part, Power, Price, spans
from agents.solving.program import Linear, Program
from common.market.slots import Day, Vector
from common.system.tomlfile import NonNegative


class Grid(DayTable):
    import_limit_kw: Power
    export_limit_kw: Power
    buy_price: Price
    sell_price: Price
    export_rule: Literal["plant", "paper"] = "plant"
    connection_limit_kw: Power | None = None
    peak_price_per_kw: NonNegative = 0.0
    peak_so_far_kw: Power = 0.0  # type: ignore[assignment]

    @property
    def most_in_kw(self) -> Vector:
        """On the meter, if the grid had to give all of it."""
        return self.within_connection(self.import_limit_kw)

    @property
    def most_out_kw(self) -> Vector:
        return self.within_connection(self.export_limit_kw)

    def within_connection(self, limit_kw: Vector) -> Vector:
        return (
            limit_kw if self.connection_limit_kw is None else np.minimum(limit_kw, self.connection_limit_kw)
        )

    def remarks(self, day: Day) -> Iterable[str]:
        if (inverted := self.sell_price > self.buy_price).any():
            yield (
                f"sell_price is above buy_price in the slots {spans(day, inverted)}. One meter cannot import "
                "and export at once, so each of them keeps the direction that is best for the site alone"
            )

    def add_to(self, program: Program, parts: Sequence[Part], trade: Linear) -> tuple[Linear, Linear]:
        """Add import and export, and the balance (13) of the whole site."""
        hours = program.slot_hours
        own = sum((part.supply_kw for part in parts), program.constant())
        if self.connection_limit_kw is not None:
            program.limit(own, -self.connection_limit_kw, self.connection_limit_kw)
        surplus = own + trade
        paper = self.export_rule == "paper"
        cap = program.constant() + sum(part.spare_kw if paper else part.plant_kw for part in parts)
        # One meter never imports and exports at once, so neither exceeds what the site can take or give.
        # Saying so keeps the numbers in scale when a limit is set to "more than enough".
        least, most = program.extremes(surplus)
        most_in = np.clip(-least, 0, self.import_limit_kw)
        imports = program.variables(0.0, most_in, cost=hours * self.buy_price, tie_break=1.0)
        so_far = self.peak_so_far_kw.max()
        if self.peak_price_per_kw and most_in.max() > so_far:
            rise = program.variables(0.0, most_in.max() - so_far, cost=self.peak_price_per_kw, count=1)
            program.limit(imports - rise.repeated(program.slots), ceiling=so_far)
        most = np.minimum(most, program.extremes(cap)[1])
        exports = program.variables(
            0.0, np.clip(most, 0, self.export_limit_kw), cost=-hours * self.sell_price
        )
        if paper:
            program.limit(exports - cap, ceiling=0.0)
        program.equate(surplus + imports - exports)
        return imports, exports
