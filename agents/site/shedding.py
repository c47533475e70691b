"""What a site does without while its connection is cut or throttled, if its own equipment cannot bridge that.

Only slots in which a limit on the wire is below its highest count. A load that does not fit in the others is
a mistake in the file, and is still refused.
"""

import numpy as np

from agents.site.alone import SLACK, Alone, stand_alone, vertex
from agents.site.assets.base import Asset
from agents.site.file import Site
from agents.site.switching import switches_of
from agents.solving.program import Linear
from common.market.slots import Day, Vector

_LATE = 1e-4  # among equally small losses, for the one in which a store serves until it runs out


def with_least_shed(site: Site, bearable: Site, day: Day, size_kw: float, *, whole: bool) -> Site | None:
    """None if it need shed nothing, or if that would not help. `bearable` is the site with no wishes."""
    grid, nothing = site.grid, np.zeros(day.slots)
    demand_kw = sum(site.demands_kw().values(), nothing)
    output_kw = nothing + sum(asset.fixed_output_kw() for _, asset in site.assets())
    most_unserved_kw = _in_dips(grid.inflow_limit_kw, demand_kw)
    most_curtailed_kw = _in_dips(grid.outflow_limit_kw, output_kw)
    if not (most_unserved_kw.any() or most_curtailed_kw.any()):
        return None

    alone = stand_alone(bearable, day, elastic=True)
    alone.program.rebound(alone.lacking_kw, 0.0, most_unserved_kw)
    alone.program.rebound(alone.spilt_kw, 0.0, most_curtailed_kw)
    lost = (1 + _LATE * np.linspace(1, 0, day.slots)) * (alone.lacking_kw + alone.spilt_kw)
    # Or else a store would burn the surplus, by charging and discharging at once.
    burnt = _discharge_kw(alone) * np.where(most_curtailed_kw > demand_kw, 1.0, 0.0)
    found = vertex(alone.program.problem(), lost + burnt, size_kw, switches_of(alone) if whole else None)
    if found is None:
        return None

    def with_slack(shed: Linear, most_kw: Vector) -> Vector:
        shed_kw = shed.value(found)
        return np.where(shed_kw > 0, np.minimum(shed_kw + SLACK * size_kw, most_kw), 0.0)

    unserved_kw = with_slack(alone.lacking_kw, most_unserved_kw)
    curtailed_kw = with_slack(alone.spilt_kw, most_curtailed_kw)
    if not (unserved_kw.any() or curtailed_kw.any()):
        return None
    unserved, curtailed = _share(unserved_kw, demand_kw), _share(curtailed_kw, output_kw)

    def shed_from(_label: str, asset: Asset) -> Asset:
        return asset.shedding(unserved, curtailed)

    return site.with_assets(shed_from).model_copy(update={"grid": grid.with_shed(unserved_kw, curtailed_kw)})


def _in_dips(limit_kw: Vector | None, power_kw: Vector) -> Vector:
    return 0 * power_kw if limit_kw is None else np.where(limit_kw < limit_kw.max(), power_kw, 0.0)


def _discharge_kw(alone: Alone) -> Linear:
    stores = (each for kind in ("batteries", "vehicles") for each in alone.shown.get(kind, {}).values())
    return sum((each["discharge_kw"] for each in stores), alone.program.constant())


def _share(part: Vector, whole: Vector) -> Vector:
    return np.divide(part, whole, out=np.zeros_like(part), where=whole > 0)
