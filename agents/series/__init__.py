"""Series: numbers, lists and users' files, turned into one value a slot."""

from agents.series.resolving import examine, resolve
from agents.series.spec import FileSeries, Quantity, Samples, Series, SeriesContext

__all__ = ["FileSeries", "Quantity", "Samples", "Series", "SeriesContext", "examine", "resolve"]
