"""Charts as inline SVG.

Only the plotted shapes stretch with the page. Text is placed in percentages and keeps its size, so a chart
is as legible on a phone as on paper. Every function escapes the text that it is given.
"""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from markupsafe import Markup, escape

from common.market.slots import Vector
from gridpact.report.axes import Axis, Scale, linear_scale, log_scale
from gridpact.report.styles import COMMUNITY, OTHERS, Style, named
from gridpact.report.wording import figure

_HEIGHT = 1000  # of the plot's own coordinates, which are whole numbers to keep a page small
_LOG_DECADES = 9


@dataclass(frozen=True)
class Series:
    """A value for each cell of the axis. NaN leaves a gap, and an empty label stays out of the legend."""

    label: str
    values: Sequence[float] | Vector
    style: Style = COMMUNITY
    shaded: bool = False  # down to zero, in a line chart


def by_member(values: Mapping[str, Sequence[float] | Vector], styles: Mapping[str, Style]) -> list[Series]:
    """A series for each member that has a colour, and one for the sum of the others."""
    series = [Series(name, row, styles[name]) for name, row in values.items() if styles[name] != OTHERS]
    others = [name for name in values if styles[name] == OTHERS]
    if others:
        label = f"{len(others):,} others" if len(others) > 1 else others[0]
        series.append(Series(label, np.array([values[name] for name in others]).sum(axis=0), OTHERS))
    return series


def line_chart(
    series: Sequence[Series],
    axis: Axis,
    *,
    title: str,
    unit: str,
    steps: bool = False,
    zero: bool = True,
    log: bool = False,
    note: str = "",
) -> Markup:
    """Lines, the thinner on top of the broader.

    With `steps` a value holds through its cell. Otherwise it is a point: at the cell's end on a time axis,
    like a battery's level, and in its middle on any other. `zero` keeps zero on the scale.
    """
    rows = np.array([each.values for each in series], dtype=float).reshape(len(series), len(axis.cells))
    if log:
        rows = np.log10(np.where(rows > 0, rows, np.nan))
    known = rows[np.isfinite(rows)]
    low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 0.0)
    if log:
        scale = log_scale(max(low, high - _LOG_DECADES), high)
    else:
        scale = linear_scale(min(low, 0.0), max(high, 0.0)) if zero else linear_scale(low, high)
    heights = np.rint(_HEIGHT * np.clip((scale.high - rows) / (scale.high - scale.low), 0, 1))
    floor = round(_HEIGHT * min(max(scale.percent(0) / 100, 0), 1))
    shades, lines = [], []
    for each, row in sorted(zip(series, heights, strict=True), key=lambda pair: -pair[0].style.width):
        runs = _runs(row, steps, 2 if axis.continuous else 1)
        lines.append(f'<path d="{"".join(path for path, _ in runs)}" {_stroke(each.style)}/>')
        if each.shaded:
            outline = "".join(f"{path}V{floor}H{left}z" for path, left in runs)
            shades.append(f'<path d="{outline}" fill="{each.style.colour}" opacity=".13"/>')
    shapes = (
        f'<svg class="lines" viewBox="0 0 {2 * len(axis.cells)} {_HEIGHT}" preserveAspectRatio="none">'
        f"{''.join(shades + lines)}</svg>"
    )
    keys = (
        f'<span class="named"><svg class="dash" aria-hidden="true"><path d="M0 7h26" {_stroke(each.style)}/>'
        f"</svg><bdi>{escape(each.label)}</bdi></span>"
        for each in series
        if each.label
    )
    return frame(title, unit, plot(shapes, axis, scale, title, baseline=not log), keys, note)


def _runs(heights: Vector, steps: bool, offset: int) -> list[tuple[str, int]]:
    """The path of each unbroken stretch, and where it begins. A cell is two units wide."""
    runs = []
    known = np.concatenate(([False], np.isfinite(heights), [False]))
    for start, end in np.flatnonzero(known[1:] != known[:-1]).reshape(-1, 2).tolist():
        ys = heights[start:end].astype(int).tolist()
        if steps or len(ys) == 1:
            turns = (f"H{2 * (start + at)}V{y}" for at, y in enumerate(ys) if at and y != ys[at - 1])
            runs.append((f"M{2 * start} {ys[0]}{''.join(turns)}H{2 * end}", 2 * start))
        else:
            points = " ".join(f"{2 * at + offset} {y}" for at, y in enumerate(ys, start))
            runs.append((f"M{points}", 2 * start + offset))
    return runs


def _stroke(style: Style) -> str:
    dash = f' stroke-dasharray="{style.dash}"' if style.dash else ""
    return f'stroke="{style.colour}" stroke-width="{style.width:g}"{dash}'


def stacked_bar_chart(
    series: Sequence[Series], axis: Axis, *, title: str, unit: str, note: str = ""
) -> Markup:
    """Upright bars, one a cell. Positive values stack upward from zero and negative ones downward."""
    cells = len(axis.cells)
    rows = np.nan_to_num(np.array([each.values for each in series], dtype=float).reshape(len(series), cells))
    above, below = np.maximum(rows, 0).cumsum(axis=0), np.minimum(rows, 0).cumsum(axis=0)
    scale = linear_scale(float(below.min(initial=0)), float(above.max(initial=0)))
    tops = np.where(rows > 0, above, below - rows)
    gap = 0.0 if cells > 60 else 0.04 if axis.continuous else 0.14
    width, span = (1 - 2 * gap) / cells + 1e-4, scale.high - scale.low
    shapes = []
    for each, row, top in zip(series, rows.tolist(), tops.tolist(), strict=True):
        outline = "".join(
            f"M{(at + gap) / cells:.4f} {(scale.high - top[at]) / span:.4f}"
            f"h{width:.4f}v{height:.4f}h-{width:.4f}z"
            for at, value in enumerate(row)
            if (height := abs(value) / span) >= 2e-4
        )
        shapes.append(_filled(outline, each.style))
    for at, cell in enumerate(axis.cells):
        values = (
            f"{each.label} {figure(value)} {unit}".strip()
            for each, value in zip(series, rows[:, at].tolist(), strict=True)
            if value
        )
        tip = escape("\n".join([cell, *values]))
        place = f'x="{100 * at / cells:.2f}%" width="{100 / cells:.2f}%" height="100%"'
        shapes.append(f'<rect class="tip" {place}><title>{tip}</title></rect>')
    keys = dict.fromkeys(named(each.label, each.style) for each in series if each.label)
    return frame(title, unit, plot("".join(shapes), axis, scale, title), keys, note)


def _filled(outline: str, style: Style) -> str:
    """One fill, cut to an outline in the unit square. A hatching for each bar makes a PDF slow and large."""
    name = f"cut{hashlib.sha256(outline.encode()).hexdigest()[:12]}"
    return (
        f'<clipPath id="{name}" clipPathUnits="objectBoundingBox"><path d="{outline}"/></clipPath>'
        f'<rect width="100%" height="100%" fill="{style.fill}" clip-path="url(#{name})"/>'
    )


def bar(value: float, span: tuple[float, float], style: Style) -> Markup:
    """One level bar from zero, as for a table's cell. `span` is the range of its column, zero included."""
    low, high = span
    per_unit = 100 / (high - low) if high > low else 0.0
    return Markup(
        f'<svg class="bar" aria-hidden="true"><rect x="{(min(value, 0) - low) * per_unit:.1f}%" '
        f'width="{abs(value) * per_unit:.1f}%" height="100%" fill="{style.fill}"/></svg>'
    )


def plot(shapes: str, axis: Axis, scale: Scale, title: str, baseline: bool = True) -> str:
    """Shapes between their grid and its labels."""
    grid, labels = [], []
    for value, label in scale.ticks:
        y = f"{scale.percent(value):.4g}%"
        if baseline and value == 0:
            labels.append(f'<line class="zero" x2="100%" y1="{y}" y2="{y}"/>')
        else:
            grid.append(f'<line x2="100%" y1="{y}" y2="{y}"/>')
        labels.append(f'<text class="y" x="-6" y="{y}">{label}</text>')
    margin = max([4, *(len(label) for _, label in scale.ticks)])
    below = f'<div class="axis-title">{escape(axis.title)}</div>' if axis.title else ""
    return (
        f'<div class="plot" style="--digits:{margin}"><svg role="img" aria-label="{escape(title)}">'
        f"{''.join(grid)}{ticks(axis)}{shapes}{''.join(labels)}</svg></div>{below}"
    )


def ticks(axis: Axis) -> str:
    marks = []
    for tick in axis.ticks:
        x = f"{100 * tick.at / len(axis.cells):.4g}%"
        if axis.continuous:
            marks.append(f'<line x1="{x}" x2="{x}" y2="100%"/>')
        kind = "x minor" if tick.minor else "x"
        marks.append(f'<text class="{kind}" x="{x}" y="100%" dy="17">{escape(tick.label)}</text>')
    return "".join(marks)


def frame(title: str, unit: str, body: str, keys: Iterable[str], note: str) -> Markup:
    """`body` and `keys` are HTML, and the rest is text."""
    legend = "".join(keys)
    return Markup(
        f"<figure><figcaption><bdi>{escape(title)}</bdi> <small>{escape(unit)}</small></figcaption>{body}"
        + (f'<div class="legend">{legend}</div>' if legend else "")
        + (f'<p class="muted">{escape(note)}</p>' if note else "")
        + "</figure>"
    )
