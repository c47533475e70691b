"""Each part of a schedule, drawn with and without trading."""

from collections.abc import Iterator

import numpy as np
from markupsafe import Markup

from agents.site.file import ASSET_KINDS
from common.market.slots import Vector
from gridpact.report.axes import Axis
from gridpact.report.charts import Series, line_chart
from gridpact.report.profiles import EXPORT, IMPORT, Profile
from gridpact.report.styles import ALONE, GUIDE, Style


def schedule_charts(profile: Profile, style: Style, axis: Axis, trading: bool) -> Iterator[Markup]:
    """Without `trading` the two schedules are the same, and one is drawn."""
    # Dashes mean "alone" here, and the heading says whose chart it is.
    solid = Style(style.colour)

    def compared(alone: Vector, planned: Vector, shaded: bool = True) -> list[Series]:
        if not trading:
            return [Series("alone", alone, solid, shaded)]
        return [Series("with trading", planned, solid, shaded), Series("alone", alone, ALONE)]

    # Drawn apart, because in a community some import while others export.
    exports = [
        Series("", each.values, each.style, each.shaded)
        for each in compared(-profile.alone[EXPORT], -profile.planned[EXPORT])
    ]
    imports = compared(profile.alone[IMPORT], profile.planned[IMPORT])
    yield line_chart(exports + imports, axis, title="Grid import", unit="kW, export below zero", steps=True)

    for drawn, view in ((kind, view) for kind, asset in ASSET_KINDS.items() for view in asset.charts):
        first = next(iter(view.signs))
        for kind, asset, quantity in profile.planned:
            if (kind, quantity) != (drawn, first):
                continue
            alone, planned = (
                np.sum([sign * schedule[kind, asset, each] for each, sign in view.signs.items()], axis=0)
                for schedule in (profile.alone, profile.planned)
            )
            from_zero = view.unit != "°C"
            series = compared(alone, planned, from_zero)
            if view.guide:
                series.append(Series(view.guide, profile.wanted[kind, asset, ""], GUIDE))
            title = f"{view.title}: {asset}" if asset else view.title
            yield line_chart(series, axis, title=title, unit=view.unit, steps=not view.level, zero=from_zero)
