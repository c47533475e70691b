"""Series: numbers, lists and users' files, turned into one value a slot."""

from agents.series.resolving import examine, recorded, resolve, usual_step_minutes
from agents.series.spec import FileSeries, Quantity, Samples, Series, SeriesContext

__all__ = [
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
