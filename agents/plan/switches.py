"""When a member takes its on/off decisions in the rounds.

They start with its switches free. At the first trimming it sets them to suit the trade that it has then, and
the rounds go on around that. If prices later show that those decisions cost more than they bring, it goes
back to its stand-alone ones for good.
"""

import contextlib

import numpy as np

from agents.site.prepare import PreparedSite
from agents.site.solver import SiteSolver
from agents.site.switching import decide, held, switches_of
from common.errors import GridpactError
from common.market.slots import Vector

_ROUNDING = 1e-4  # of an hour's cost at the site's size


class Switches:
    def __init__(self, site: PreparedSite) -> None:
        self._site, self._are_free = site, bool(site.model.switches)
        self.solver = site.free_solver if self._are_free else site.solver

    def set_for(self, flows_kw: Vector, meter_kw: Vector | None) -> bool:
        """Returns whether this was the moment to set them."""
        if not self._are_free:
            return False
        self._are_free, self.solver = False, solver_for(self._site, flows_kw, meter_kw)
        return True

    def set_within(self, flows_kw: Vector, band_kw: tuple[Vector, Vector], penalty: float) -> bool:
        """Again, to keep its meter to a band. Returns whether it found decisions on which it can run."""
        site = self._site
        with contextlib.suppress(GridpactError):
            on = decide(site.free_solver.model.within(*band_kw, penalty), flows_kw)
            if on is not None and (solver := held(site.free_solver, on)).deliver(0 * flows_kw) is not None:
                self.solver = solver
                return True
        return False

    def give_up(self, most_gain: float) -> bool:
        """`most_gain` is the best that it could do at the prices. Returns whether the switches changed."""
        model = self._site.model
        if self.solver is self._site.solver or most_gain >= -_ROUNDING * model.size_kw * model.price_scale:
            return False
        self.solver = self._site.solver
        return True


def solver_for(site: PreparedSite, flows_kw: Vector, meter_kw: Vector | None = None) -> SiteSolver:
    """With decisions that suit these trades. The site can also run on them if the trades are cut."""
    with contextlib.suppress(GridpactError):
        on = decide(site.free_solver.model, flows_kw, meter_kw)
        if on is not None and not np.array_equal(on, site.alone.x[switches_of(site.model)]):
            solver = held(site.free_solver, on)
            if solver.deliver(0 * flows_kw) is not None:
                return solver
    return site.solver
