"""Hypothesis strategies that start from real messages, so that most examples get past the first check."""

import msgpack
import numpy as np
from hypothesis import strategies as st

from common.protocol.messages import Closed, Rejected, Withdraw
from tests.plan.faults.lockstep import cleared

_SCALARS = (
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=8)
    | st.binary(max_size=8)
    | st.builds(msgpack.ExtType, st.integers(0, 127), st.binary(max_size=4))
)
ANYTHING = st.recursive(
    _SCALARS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner, max_size=3),
    max_leaves=6,
)
_AWKWARD = st.sampled_from([0.0, -1.0, 1e-320, 1e-300, 1e-12, 1e6, 1e12, -1e12, np.nan]) | st.floats(-50, 50)
_WORDS = [
    "farm",
    "mill",
    "hermit",
    "",
    "trading",
    "trimming",
    "payment",
    "disclosure",
    "2026-06-02",
    "9999-99-99",
]
_WORDS += ["house", "trader", "other", "0" * 64, "0" * 128]


def specimens():
    """One message of each kind."""
    date = "2026-06-01"
    rare = [Withdraw(date=date, reason="sits_out"), Closed(date=date, attempt=1, reason="no")]
    rare.append(Rejected(date=date, cause="date", reason="no"))
    history = cleared("pool").history + cleared("bilateral").history
    return [*{(each.type, bool(getattr(each, "nonces", 0))): each for _, each in history}.values(), *rare]


@st.composite
def damaged(draw, value, keep_types=False):
    """The value with one part of it changed, dropped or added."""
    if isinstance(value, dict | list) and value:
        value = value.copy()
        place = draw(st.sampled_from(list(value) if isinstance(value, dict) else range(len(value))))
        edit = draw(st.sampled_from(["change"] * 6 + ["drop", "add"]))
        if edit == "change":
            value[place] = draw(damaged(value[place], keep_types))
        elif edit == "drop":
            del value[place]
        elif isinstance(value, dict):
            value[draw(st.sampled_from(_WORDS))] = value[place]
        else:
            value.append(value[place])
        return value
    if not keep_types:
        return draw(ANYTHING)
    if isinstance(value, bytes):
        return draw(damaged_values(value))
    alike = {int: st.integers(0, 60), float: _AWKWARD, str: st.sampled_from(_WORDS)}
    return draw(alike.get(type(value), st.just(value)))


@st.composite
def damaged_values(draw, raw):
    values = np.frombuffer(raw, "<f8").copy()
    places = st.sampled_from(
        [0, len(values) // 3, len(values) // 2, 2 * len(values) // 3, -5, -4, -3, -2, -1]
    )
    for _ in range(draw(st.integers(1, 3))):
        start = draw(places)
        values[start:][: draw(st.sampled_from([1, 24, len(values)]))] = draw(_AWKWARD)
    return values.tobytes()
