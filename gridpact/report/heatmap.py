"""Every member's trades at once, as a picture of a few bytes a cell."""

import base64
import struct
import zlib
from collections.abc import Mapping

import numpy as np
from markupsafe import Markup, escape
from numpy.typing import NDArray

from common.market.slots import Vector
from gridpact.report.axes import Axis
from gridpact.report.charts import frame, ticks
from gridpact.report.wording import figure

# Brown and teal stay apart under every kind of colour blindness, and are no member's colour.
_SELLS, _IDLE, _BUYS = (140, 81, 10), (247, 247, 247), (1, 82, 94)
_SHADES = 16  # on each side
_MAX_NAMED_ROWS = 50
_NAMED_ROW_PX, _UNNAMED_HEIGHT_PX = 15, 400
_LEAST_PIXELS = 600  # each way, or PDF readers blur the cells into each other


def trade_map(trades_kw: Mapping[str, Vector], axis: Axis) -> Markup:
    """A row a member, from the largest net buyer down to the largest net seller."""
    names = sorted(trades_kw, key=lambda name: -trades_kw[name].sum())
    rows = np.array([trades_kw[name] for name in names])
    most = float(np.abs(rows).max()) or 1.0
    # The square root keeps a home visible beside a factory.
    shades = np.rint(_SHADES * (1 + np.sign(rows) * np.sqrt(np.abs(rows) / most))).astype(np.uint8)
    if len(names) <= _MAX_NAMED_ROWS:
        labels, height = names, _NAMED_ROW_PX * len(names)
    else:
        labels, height = ["net buyers", f"{len(names):,} members", "net sellers"], _UNNAMED_HEIGHT_PX
    title = "Trades of every member"
    body = (
        f'<div class="map" style="--height:{height}px"><div class="names">'
        + "".join(f"<bdi>{escape(label)}</bdi>" for label in labels)
        + f'</div><div class="plot"><svg role="img" aria-label="{title}">{ticks(axis)}'
        f'<image width="100%" height="100%" preserveAspectRatio="none" href="{_png(shades)}"/>'
        "</svg></div></div>"
    )
    steps = ((-1, "sells "), (-0.5, "sells "), (0, ""), (0.5, "buys "), (1, "buys "))
    keys = (
        f'<span class="named"><span class="swatch" style="background:rgb{_colour(shade)}"></span>'
        f"{verb}{figure(shade**2 * most)}</span>"
        for shade, verb in steps
    )
    return frame(title, "kW", body, keys, "Net buyers are at the top, and net sellers at the bottom.")


def _colour(shade: float) -> tuple[int, ...]:
    end = _BUYS if shade > 0 else _SELLS
    return tuple(round(idle + abs(shade) * (full - idle)) for idle, full in zip(_IDLE, end, strict=True))


def _png(shades: NDArray[np.uint8]) -> str:
    """An indexed PNG takes three chunks, which is not worth an imaging library's import time."""
    for direction, size in enumerate(shades.shape):
        shades = shades.repeat(-(-_LEAST_PIXELS // size), axis=direction)
    height, width = shades.shape
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", width, height, 8, 3, 0, 0, 0),
        b"PLTE": bytes(part for at in range(-_SHADES, _SHADES + 1) for part in _colour(at / _SHADES)),
        b"IDAT": zlib.compress(np.pad(shades, ((0, 0), (1, 0))).tobytes()),  # a row starts with its filter
        b"IEND": b"",
    }
    image = b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        for kind, data in chunks.items()
    )
    return f"data:image/png;base64,{base64.b64encode(image).decode()}"
