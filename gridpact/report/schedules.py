"""Each part of a schedule, drawn with and without trading."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from markupsafe import Markup

from common.slots import Vector
from gridpact.report.charts import ALONE, Axis, Series, Style, line_chart
from gridpact.report.profiles import EXPORT, IMPORT, Profile
from gridpact.report.styles import GUIDE

_WANTED_LABELS = {"renewables": "available", "flexible_loads": "preferred"}


@dataclass(frozen=True)
class _View:
    kind: str
    title: str
    unit: str
    signs: Mapping[str, int]  # of the quantities that add up to the line
    level: bool = False  # reached at the slot's end, and not held through it


_VIEWS = (
    _View("renewables", "Renewable output", "kW", {"": 1}),
    _View("flexible_loads", "Flexible load", "kW", {"": 1}),
    _View("batteries", "Battery level", "kWh", {"energy_kwh": 1}, level=True),
    _View("generators", "Generator output", "kW", {"output_kw": 1}),
    _View("vehicles", "Vehicle charging", "kW, net", {"charge_kw": 1, "discharge_kw": -1}),
    _View("vehicles", "Vehicle level", "kWh, zero while away", {"energy_kwh": 1}),
    _View("heat_pumps", "Heat pump power", "kW", {"power_kw": 1}),
    _View("heat_pumps", "Indoor temperature", "°C", {"indoor_c": 1}, level=True),
)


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

    for view in _VIEWS:
        first = next(iter(view.signs))
        for kind, asset, quantity in profile.planned:
            if (kind, quantity) != (view.kind, first):
                continue
            alone, planned = (
                sum(
                    (sign * schedule[kind, asset, each] for each, sign in view.signs.items()),
                    0 * profile.sold_kw,
                )
                for schedule in (profile.alone, profile.planned)
            )
            from_zero = view.unit != "°C"
            series = compared(alone, planned, from_zero)
            if kind in _WANTED_LABELS:
                series.append(Series(_WANTED_LABELS[kind], profile.wanted[kind, asset, ""], GUIDE))
            title = f"{view.title}: {asset}" if asset else view.title
            yield line_chart(series, axis, title=title, unit=view.unit, steps=not view.level, zero=from_zero)
