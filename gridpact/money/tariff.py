"""A site's tariff on one day, and what a flow costs under it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from agents.assets.grid import Grid
from agents.site import SiteSource
from common.errors import InputError
from common.slots import Vector
from gridpact.money.plan import DayResult, Prices

# They cost nothing, and may come from forecasts that have since been replaced.
_NO_LIMITS = {"import_limit_kw": 0, "export_limit_kw": 0, "connection_limit_kw": None}


@dataclass(frozen=True)
class Bill:
    """Positive amounts are paid."""

    grid_cost: float  # with the peak cost
    payment: float
    network_fee: float
    total: float
    peak_cost: float
    import_kwh: float
    export_kwh: float


def read_tariff(
    site: SiteSource, result: DayResult, warn: Callable[[str], None], prices: Prices | None = None
) -> Grid:
    """Only the prices of `[grid]` are read. `prices` stand in for the file's."""
    grid = site.tables.get("grid")
    if not isinstance(grid, dict):
        raise InputError(f"{site.place} has no [grid] table; give the member's site file")
    tables = {"grid": grid | _NO_LIMITS | dict(prices or {})}
    try:
        return replace(site, tables=tables).on(result.day, result.currency, warn).grid
    except InputError as error:
        if prices is None and any(isinstance(grid.get(key), dict) for key in Prices.model_fields):
            way_out = "if that day's prices are gone, --planned-prices takes those that the result records"
            raise InputError(*error.problems, way_out) from None
        raise


def bill(tariff: Grid, grid_kw: Vector, hours: float, payment: float = 0.0, network_fee: float = 0.0) -> Bill:
    """`grid_kw` is the exchange with the main grid, positive inward."""
    import_kw, export_kw = np.maximum(grid_kw, 0.0), np.maximum(-grid_kw, 0.0)
    peak_cost = tariff.peak_price_per_kw * max(0.0, float(import_kw.max() - tariff.peak_so_far_kw.max()))
    grid_cost = hours * math.fsum(tariff.buy_price * import_kw - tariff.sell_price * export_kw) + peak_cost
    return Bill(
        grid_cost=grid_cost,
        payment=payment,
        network_fee=network_fee,
        total=grid_cost + payment + network_fee,
        peak_cost=peak_cost,
        import_kwh=hours * math.fsum(import_kw),
        export_kwh=hours * math.fsum(export_kw),
    )
