"""What the steering is told of a day: the site with its forecasts, and the plan."""

import datetime as dt
from pathlib import Path

import numpy as np

from agents.feeds.watch import awaits_prices
from agents.forecast.sites import with_forecasts
from agents.history.sites import with_history, with_usual_levels
from agents.history.store import History
from agents.series import SeriesContext
from agents.service.recall import peak_so_far_kw
from agents.service.state import DayFolder
from agents.site.file import Site, SiteSource
from agents.steer.signals import Outlook
from common.errors import InputError
from common.market.community import Community
from common.market.slots import Day


def read_today(source: SiteSource, community: Community, name: str, state: Path, day: Day) -> Site:
    """As known when the day began, so that a restart changes nothing."""
    known = float(day.edges[0]) - 1
    site, context = _read(source, community, state, day, None, known)
    if site.grid.charges_peaks and site.planning.look_ahead:
        peak_kw = peak_so_far_kw(state, name, site, context, known)
        return site.model_copy(update={"grid": site.grid.with_peaks(peak_kw)})
    return site


def read_tomorrow(source: SiteSource, community: Community, state: Path, today: Day, now: float) -> Site:
    """An InputError until its tariff is there. For any other series that ends sooner, today stands in."""
    tomorrow = today.shifted(1)
    if awaits_prices(source.tables, SeriesContext(tomorrow, source.folder, community.currency, _unsaid)):
        raise InputError("its feed has not published tomorrow's prices yet")
    source.tariff(tomorrow, community.currency, _unsaid)
    return _read(source, community, state, tomorrow, today, now)[0]


def read_outlook(state: Path, name: str, date: dt.date) -> Outlook | None:
    result = DayFolder(state / date.isoformat(), name, None).result()
    if result is None:
        return None
    entry = result["members"][name]
    meter_kw = np.add(entry["trade_kw"], entry["schedule"]["import_kw"]) - entry["schedule"]["export_kw"]
    return Outlook(
        tuple(result["slots"]), tuple(meter_kw.tolist()), tuple(result["price_per_kwh"]), entry["saving"]
    )


def _read(
    source: SiteSource, community: Community, state: Path, day: Day, stand_in: Day | None, known: float
) -> tuple[Site, SeriesContext]:
    context = SeriesContext(day, source.folder, community.currency, _unsaid, stand_in)
    source = with_history(with_usual_levels(source), History(state), day, known)
    forecast = with_forecasts(source, context, known, may_guess=True)
    return forecast.on(day, community.currency, _unsaid, stand_in), context


def _unsaid(_warning: str) -> None:
    """Planning reads the same files, and gives their warnings."""
