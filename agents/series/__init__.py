"""Series: numbers, lists and users' files, turned into one value a slot."""

from agents.series.resolving import examine, recorded, resolve, usual_step_minutes
from agents.series.spec import LIVE, Fetched, FileSeries, Quantity, Samples, Series, SeriesContext

__all__ = [
    "LIVE",
    "Fetched",
    "FileSeries",
    "Quantity",
    "Samples",
    "Series",
    "SeriesContext",
    "examine",
    "recorded",
    "resolve",
    "usual_step_minutes",
]
