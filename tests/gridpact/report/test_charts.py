import itertools
import math
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridpact.report import charts
from gridpact.report.axes import category_axis, linear_scale
from gridpact.report.charts import Series
from gridpact.report.styles import OTHERS, PALETTE, member_styles
from gridpact.report.wording import figure, money

AXIS = category_axis(["a", "b", "c", "d"])


def test_a_step_line_holds_each_value_through_its_cell_and_breaks_at_a_gap():
    chart = charts.line_chart([Series("x", [0, 10, math.nan, 5])], AXIS, title="t", unit="kW", steps=True)
    assert 'd="M0 1000H2V0H4M6 500H8"' in chart


def test_bars_stack_away_from_zero_on_each_side():
    series = [Series("", [value]) for value in (2, -4, 4)]
    chart = charts.stacked_bar_chart(series, category_axis(["a"]), title="t", unit="kW")
    bars = re.findall(r"M[\d.]+ ([\d.]+)h[\d.]+v([\d.]+)", chart)
    assert [(float(top), float(height)) for top, height in bars] == [(0.4, 0.2), (0.6, 0.4), (0, 0.4)]


@given(st.floats(-1e12, 1e12), st.floats(-1e12, 1e12))
def test_a_scale_holds_its_values_between_a_few_distinct_ticks(one, other):
    low, high = sorted((one, other))
    scale = linear_scale(low, high)
    labels = [label for _, label in scale.ticks]
    assert 2 <= len(set(labels)) == len(labels) <= 8
    assert -1 <= scale.percent(high) <= scale.percent(low) <= 101


@pytest.mark.parametrize("values", [[0] * 4, [math.nan] * 4, [-3] * 4, [1e-12, 0, 0, 0]])
@pytest.mark.parametrize("options", [{}, {"zero": False}, {"log": True}])
def test_flat_and_empty_series_still_have_finite_coordinates(values, options):
    chart = charts.line_chart([Series("x", values)], AXIS, title="t", unit="kW", **options)
    assert "<text" in chart
    assert not re.search(r"nan|inf", chart)


def test_every_chart_escapes_its_text():
    text = "<x-bad>"
    series, axis = [Series(text, [1])], category_axis([text], text)
    words = {"title": text, "unit": text, "note": text}
    for chart in (
        charts.line_chart(series, axis, **words),
        charts.stacked_bar_chart(series, axis, **words),
    ):
        assert text not in chart
        assert "&lt;x-bad&gt;" in chart


def test_no_two_members_share_a_colour_a_dash_or_a_hatching():
    names = list("abcdefgh")
    styles = member_styles(names, {name: size for size, name in enumerate(names)})
    assert styles["a"] == styles["b"] == OTHERS
    for look in ("colour", "dash", "pattern"):
        assert len({getattr(styles[name], look) for name in "cdefgh"}) == 6


# Machado, Oliveira and Fernandes (2009), at full severity, on linear RGB.
@pytest.mark.parametrize(
    "vision",
    [
        [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
        [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
        [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
    ],
    ids=["protanopia", "deuteranopia", "tritanopia"],
)
def test_member_colours_stay_apart_for_colour_blind_readers(vision):
    def seen(style):
        linear = (np.array(list(bytes.fromhex(style.colour[1:]))) / 255) ** 2.2
        return 255 * np.clip(np.array(vision) @ linear, 0, 1) ** (1 / 2.2)

    pairs = itertools.combinations(map(seen, (*PALETTE, OTHERS)), 2)
    assert min(np.linalg.norm(one - other) for one, other in pairs) > 30


def test_numbers_have_a_true_minus_and_no_negative_zero():
    assert [money(-1234.5), money(-0.001)] == ["−1,234.50", "0.00"]
    assert [figure(value) for value in (1234.5, 99.96, 12.34, 0.123, -1e-9)] == [
        "1,234",
        "100",
        "12.3",
        "0.12",
        "0",
    ]
