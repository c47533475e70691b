"""The report of one cleared day."""

from collections.abc import Mapping
from typing import Any

from gridpact.report.page import environment


def render_day(result: Mapping[str, Any]) -> str:
    return environment().get_template("day.html.j2").render(result=result)
