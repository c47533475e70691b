"""A user's own forecaster, which speaks pandas."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from agents.series.formats.grid import Integers
from common.market.slots import Day, Vector

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class WithPandas:
    forecaster: Callable[["pd.Series[float]", "pd.DatetimeIndex"], Any]

    def __call__(self, starts: Integers, values: Vector, day: Day) -> Any:
        import pandas as pd

        past, slots = (
            pd.to_datetime(each, unit="s", utc=True).tz_convert(day.timezone)
            for each in (starts, day.edges[:-1])
        )
        return self.forecaster(pd.Series(values, past), slots)
