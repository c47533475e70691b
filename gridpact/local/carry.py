"""What each site takes from one day into the next, as plain data."""

import datetime as dt
from collections.abc import Mapping
from typing import Any

import numpy as np

from agents.plan.results import Document
from agents.site.file import Site
from agents.site.midnight import Start
from agents.site.model import levels_of


def carried(levels: Mapping[str, float], peak_kw: float, date: dt.date) -> Document:
    return {"levels": dict(levels), "peak_kw": float(peak_kw), "month": f"{date:%Y-%m}"}


def start_of(carry: Mapping[str, Any] | None, date: dt.date) -> Start | None:
    """A peak is billed by the calendar month."""
    return Start(carry["levels"], carry["peak_kw"] * (carry["month"] == f"{date:%Y-%m}")) if carry else None


def after_plan(site: Site, schedule: Mapping[str, Any], date: dt.date) -> Document:
    """Where a day that goes as planned leaves the site."""
    levels = {label: values[-1] for label, values in levels_of(site, schedule).items()}
    return carried(levels, np.max([*schedule["import_kw"], *site.grid.peak_so_far_kw]), date)
