"""A site's tariff on one day, and what a flow costs under it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from agents.site.assets.grid import Grid
from agents.site.file import SiteSource
from common.errors import InputError
from common.market.slots import Vector
from gridpact.money.plan import DayResult, Prices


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
    try:
        return site.tariff(result.day, result.currency, warn, dict(prices or {}))
    except InputError as error:
        grid = site.tables.get("grid")
        if (
            prices is None
            and isinstance(grid, dict)
            and any(isinstance(grid.get(key), dict) for key in Prices.model_fields)
        ):
            way_out = "if that day's prices are gone, --planned-prices takes those that the result records"
            raise InputError(*error.problems, way_out) from None
        raise


def bill(tariff: Grid, grid_kw: Vector, hours: float, payment: float = 0.0, network_fee: float = 0.0) -> Bill:
    """`grid_kw` is the exchange with the main grid, positive inward."""
    import_kw, export_kw = np.maximum(grid_kw, 0.0), np.maximum(-grid_kw, 0.0)
    peak_cost = math.fsum(tariff.peak_costs(import_kw))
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
