"""Charts of what the members share: prices, links, a transformer and the rounds."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from markupsafe import Markup

from common.market.slots import Vector
from gridpact.report.axes import Axis, round_axis
from gridpact.report.charts import Series, line_chart
from gridpact.report.styles import ALONE, COMMUNITY, GUIDE, Style

SELLING = Style("#b9c0c8", "3 3", GUIDE.width)
_LEAST_RESIDUAL = 1e-6  # of money; a logarithmic scale has no place for an exact zero


def price_chart(
    entries: Sequence[Mapping[str, Any]], clearing: Vector | None, axis: Axis, currency: str, note: str = ""
) -> Markup:
    """Tariffs that differ between members are drawn as their highest and lowest."""
    series = []
    for key, label, style in (
        ("buy_price", "grid buy price", GUIDE),
        ("sell_price", "grid sell price", SELLING),
    ):
        tariffs = np.array([entry["inputs"][key] for entry in entries])
        highest, lowest = tariffs.max(axis=0), tariffs.min(axis=0)
        if (highest == lowest).all():
            series.append(Series(label, highest, style))
        else:
            series += [Series(f"{label}, highest and lowest", highest, style), Series("", lowest, style)]
    if clearing is not None:
        series.append(Series("clearing price", clearing, COMMUNITY))
    return line_chart(series, axis, title="Prices", unit=f"{currency}/kWh", steps=True, note=note)


def link_chart(link: Mapping[str, Any], axis: Axis) -> Markup:
    flow_kw, (start, end) = np.array(link["flow_kw"]), link["between"]
    if flow_kw.sum() < 0:
        flow_kw, start, end = -flow_kw, end, start
    series = [Series("sent", flow_kw, COMMUNITY, shaded=True)]
    if link["limit_kw"] is not None:
        sides = [side for side in (1, -1) if (side * flow_kw > 0).any()] or [1]
        for side in sides:
            label = "limit" if side == sides[0] else ""
            series.append(Series(label, np.full(len(flow_kw), side * link["limit_kw"]), GUIDE))
    # The isolates keep a right-to-left name from turning the arrow round.
    title = f"\u200e\u2068{start}\u2069 → \u2068{end}\u2069"
    note = "Below zero it flows the other way." if flow_kw.min() < -0.01 * flow_kw.max() else ""
    return line_chart(series, axis, title=title, unit="kW", steps=True, note=note)


def transformer_chart(limits: Mapping[str, Any], planned_kw: Vector, alone_kw: Vector, axis: Axis) -> Markup:
    series = [Series("planned", planned_kw, COMMUNITY, shaded=True), Series("alone", alone_kw, ALONE)]
    for side, key in ((1, "inflow_limit_kw"), (-1, "outflow_limit_kw")):
        if limits[key] is not None:
            series.append(Series("limit" * (len(series) == 2), side * np.array(limits[key]), GUIDE))
    return line_chart(
        series, axis, title="Through the transformer", unit="kW, outward below zero", steps=True
    )


def convergence_chart(convergence: Mapping[str, Sequence[float]], currency: str) -> Markup:
    series = [
        Series(label, np.maximum(convergence[key], _LEAST_RESIDUAL), style)
        for key, label, style in (
            ("imbalance", "offers not yet matched", COMMUNITY),
            ("price_error", "cost of prices not yet settled", ALONE),
        )
    ]
    axis = round_axis(len(convergence["imbalance"]))
    return line_chart(series, axis, title="Left to settle", unit=f"{currency}, logarithmic", log=True)
