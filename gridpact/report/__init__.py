"""Self-contained HTML pages: no script, no network, and charts drawn as inline SVG."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from common.system.files import write_atomically


def write_report(result: Mapping[str, Any], path: Path) -> None:
    """Write a day's report, from a community's result or from one agent's own."""
    from gridpact.report.day import render_day

    write_atomically(path, render_day(result))
