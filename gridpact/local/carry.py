"""What each site takes from one day into the next, as plain data."""

import datetime as dt
from collections.abc import Mapping
from typing import Any

import numpy as np

from agents.plan.results import Document
from agents.site.file import Site
from agents.site.midnight import Start
from agents.site.model import levels_of
from agents.site.peaks import Peaks


def carried(levels: Mapping[str, float], peak_kw: Peaks, date: dt.date) -> Document:
    return {"levels": dict(levels), "peak_kw": peak_kw, "month": f"{date:%Y-%m}"}


def start_of(carry: Mapping[str, Any] | None, date: dt.date) -> Start | None:
    """A peak is billed by the calendar month."""
    if not carry:
        return None
    return Start(carry["levels"], carry["peak_kw"] if carry["month"] == f"{date:%Y-%m}" else 0.0)


def after_plan(site: Site, schedule: Mapping[str, Any], date: dt.date) -> Document:
    """Where a day that goes as planned leaves the site."""
    levels = {label: values[-1] for label, values in levels_of(site, schedule).items()}
    return carried(levels, site.grid.peaks_after(np.array(schedule["import_kw"])), date)
