"""Weather, and a PV plant's power from its position and size: Open-Meteo and Forecast.Solar."""

from collections.abc import Iterator
from typing import Annotated, Any, Self
from urllib.parse import quote

from pydantic import Field, StrictStr, model_validator

from agents.feeds import store
from agents.feeds.source import Client, Page, Request, Source, document_of
from agents.series.spec import Quantity
from agents.series.times.zones import DAY, HOUR
from common.errors import InputError
from common.system.tomlfile import Positive

_DECIMALS = 2  # of a degree, or about 1 km: as fine as any weather model, and too coarse to show a house
_ARCHIVE_DAYS = 60  # the forecast service keeps about three months, and the archive lags by a week
_RATED_W_PER_M2, _RATED_C = 1000.0, 25.0  # the conditions under which kWp are stated
_LOSS_PER_C = 0.004  # of crystalline silicon
_HEATING_C_PER_W_PER_M2 = (45 - 20) / 800  # from the usual nominal operating cell temperature
_OTHER_LOSSES = 0.14  # inverter, wiring and dirt; the default of PVWatts and of PVGIS
_IRRADIANCE, _TEMPERATURE = "global_tilted_irradiance", "temperature_2m"

_Tilt = Annotated[float, Field(strict=True, ge=0, le=90)]
_Bearing = Annotated[float, Field(strict=True, ge=0, le=360)]  # as on a compass


def pv_kw(kwp: float, w_per_m2: float, air_c: float) -> float:
    """From the irradiance on the panels' plane, which a model may give as slightly negative."""
    cell_c = air_c + _HEATING_C_PER_W_PER_M2 * w_per_m2
    share = max(w_per_m2, 0.0) / _RATED_W_PER_M2 * (1 - _LOSS_PER_C * (cell_c - _RATED_C))
    return kwp * share * (1 - _OTHER_LOSSES)


class _Place(Source):
    latitude: Annotated[float, Field(strict=True, ge=-90, le=90)]
    longitude: Annotated[float, Field(strict=True, ge=-180, le=180)]

    takes_token, is_revised, refresh_seconds = True, True, HOUR

    @property
    def position(self) -> tuple[float, float]:
        return round(self.latitude, _DECIMALS), round(self.longitude, _DECIMALS)


class OpenMeteo(_Place):
    tilt: _Tilt | None = None
    azimuth: _Bearing | None = None
    kwp: Positive | None = None
    variable: Annotated[StrictStr, Field(pattern=r"^[a-z0-9_]{1,60}$")] | None = None

    name, home = "open-meteo", "https://api.open-meteo.com"

    @model_validator(mode="after")
    def _one_thing(self) -> Self:
        if len({self.tilt is None, self.azimuth is None, self.kwp is None}) > 1:
            raise ValueError("a PV plant needs all of tilt, azimuth and kwp")
        if self.kwp and self.variable:
            raise ValueError("give either a PV plant or a variable")
        return self

    @property
    def rate_limit(self) -> tuple[int, float]:
        return 400, HOUR  # within the free service's 10,000 a day

    def check(self, quantity: Quantity | None) -> None:
        if self.kwp and quantity not in (None, Quantity.POWER, Quantity.PLAIN):
            raise InputError(f"a PV plant gives a power, but this key takes {quantity and quantity.value}")
        if not (self.kwp or self.variable or quantity in (None, Quantity.TEMPERATURE, Quantity.SPEED)):
            raise InputError('give tilt, azimuth and kwp for PV, or a variable such as "shortwave_radiation"')

    def pages(self, client: Client, request: Request) -> Iterator[Page]:
        variable = self.variable or ("wind_speed_10m" if request.quantity is Quantity.SPEED else _TEMPERATURE)
        query: dict[str, Any] = dict(zip(("latitude", "longitude"), self.position, strict=True))
        # In any other zone, one offset would cover the whole reply, whatever the season.
        query |= {"timezone": "GMT", "start_date": request.start.date(), "end_date": request.end.date()}
        query["hourly"] = f"{_IRRADIANCE},{_TEMPERATURE}" if self.kwp else variable
        if self.azimuth is not None:
            query |= {"tilt": f"{self.tilt:g}", "azimuth": f"{self.azimuth - 180:g}"}  # its zero is south
        is_old = request.start.timestamp() < store.now() - _ARCHIVE_DAYS * DAY
        host = f"https://{'customer-' * bool(client.token)}{'archive-' * is_old}api.open-meteo.com"
        url = f"{self.base if self.url else host}/v1/{'archive' if is_old else 'forecast'}"
        document = document_of(client.get(url, query | ({"apikey": client.token} if client.token else {})))
        hourly = document["hourly"]
        if self.kwp:
            weather = zip(hourly[_IRRADIANCE], hourly[_TEMPERATURE], strict=True)
            hourly["pv"] = [None if None in pair else pv_kw(self.kwp, *pair) for pair in weather]
        if any(value is not None for value in hourly["pv" if self.kwp else variable]):
            # Irradiance is the mean of the hour before its stamp, which the reader knows by its name.
            keys = {"column": "pv", "unit": "kW", "stamp": "end"} if self.kwp else {"column": variable}
            yield Page.of(document, **keys)


class ForecastSolar(_Place):
    tilt: _Tilt
    azimuth: _Bearing
    kwp: Positive

    name, home, measures = "forecast-solar", "https://api.forecast.solar", Quantity.POWER
    longest_days = 400  # it takes no dates

    @property
    def rate_limit(self) -> tuple[int, float]:
        return 60 if self.token else 12, HOUR

    def pages(self, client: Client, request: Request) -> Iterator[Page]:
        plant = "/".join(
            f"{number:g}" for number in (*self.position, self.tilt, self.azimuth - 180, self.kwp)
        )
        key = f"/{quote(client.token, safe='')}" if client.token else ""
        result = document_of(client.get(f"{self.base}{key}/estimate/{plant}"))["result"]
        if periods := result["watt_hours_period"]:
            yield Page.of(periods, unit="Wh", stamp="end", step_minutes=60, gaps="zero", cumulative=False)
