"""Day-ahead prices: ENTSO-E, Energy-Charts, Energi Data Service, aWATTar and Octopus Agile."""

import datetime as dt
import json
import re
from collections.abc import Iterator
from typing import Annotated, Any, Literal
from urllib.parse import parse_qsl, urlsplit

from pydantic import AfterValidator, Field, StrictStr

from agents.feeds import store
from agents.feeds.source import Client, Page, Request, Source, Token, body_of, document_of
from agents.feeds.web import FeedFailure
from agents.series.spec import Quantity
from agents.series.times.zones import DAY
from common.market.gates import ONE_DAY

_MOST_PAGES = 50  # a month of half-hours is 15 pages, even at 100 rows each
_QUARTER_HOURS_FROM = dt.date(2025, 10, 1)  # when the day-ahead market left whole hours
_ZONE_CODES = {
    "AT": "10YAT-APG------L",
    "BE": "10YBE----------2",
    "BG": "10YCA-BULGARIA-R",
    "CH": "10YCH-SWISSGRIDZ",
    "CZ": "10YCZ-CEPS-----N",
    "DE-LU": "10Y1001A1001A82H",
    "DK1": "10YDK-1--------W",
    "DK2": "10YDK-2--------M",
    "EE": "10Y1001A1001A39I",
    "ES": "10YES-REE------0",
    "FI": "10YFI-1--------U",
    "FR": "10YFR-RTE------C",
    "GR": "10YGR-HTSO-----Y",
    "HR": "10YHR-HEP------M",
    "HU": "10YHU-MAVIR----U",
    "IE": "10Y1001A1001A59C",
    "IT-NORTH": "10Y1001A1001A73I",
    "LT": "10YLT-1001A0008Q",
    "LV": "10YLV-1001A00074",
    "NL": "10YNL----------L",
    "NO1": "10YNO-1--------2",
    "NO2": "10YNO-2--------T",
    "NO3": "10YNO-3--------J",
    "NO4": "10YNO-4--------9",
    "NO5": "10Y1001A1001A48H",
    "PL": "10YPL-AREA-----S",
    "PT": "10YPT-REN------W",
    "RO": "10YRO-TEL------P",
    "SE1": "10Y1001A1001A44P",
    "SE2": "10Y1001A1001A45N",
    "SE3": "10Y1001A1001A46L",
    "SE4": "10Y1001A1001A47J",
    "SI": "10YSI-ELES-----O",
    "SK": "10YSK-SEPS-----K",
}
_TARIFF = re.compile(r"E-1R-([A-Z0-9-]+)-[A-P]")


def _zone(area: str) -> str:
    if area.upper() in _ZONE_CODES or re.fullmatch(r"\d\dY[0-9A-Z-]{13}", area):
        return area.upper()
    raise ValueError(f"{area!r:.40} is no bidding zone; give an EIC code, or one of {', '.join(_ZONE_CODES)}")


def _tariff(code: str) -> str:
    if not _TARIFF.fullmatch(code):
        raise ValueError(f'{code!r:.60} is no tariff code; give one like "E-1R-AGILE-24-10-01-C"')
    return code


class _Market(Source):
    area: Annotated[StrictStr, Field(pattern=r"^[\w-]{2,30}$")]

    measures = Quantity.PRICE

    @property
    def label(self) -> str:
        return f"{self.name} {self.area}"


class Entsoe(_Market):
    area: Annotated[StrictStr, AfterValidator(_zone)]
    token: Token

    name, home, takes_token = "entsoe", "https://web-api.tp.entsoe.eu", True

    @property
    def rate_limit(self) -> tuple[int, float]:
        return 400, 60.0

    def pages(self, client: Client, request: Request) -> Iterator[Page]:
        zone = _ZONE_CODES.get(self.area, self.area)
        query = {
            "documentType": "A44",
            "contract_MarketAgreement.type": "A01",
            "in_Domain": zone,
            "out_Domain": zone,
            "periodStart": f"{request.start:%Y%m%d%H}00",
            "periodEnd": f"{request.end + dt.timedelta(minutes=59):%Y%m%d%H}00",
            "securityToken": client.token,
        }
        reply = client.get(f"{self.base}/api", query)
        # A bad token gets the same code, 999, so only the words tell them apart.
        if b"No matching data found" not in reply.body:
            # The second auction of some zones is another exchange's, and comes out hours sooner.
            yield Page(body_of(reply), only={"sequence": ("", "1"), "contract": ("", "A01")})


class EnergyCharts(_Market):
    name, home, longest_days = "energy-charts", "https://api.energy-charts.info", 120

    def pages(self, client: Client, request: Request) -> Iterator[Page]:
        span = {"start": f"{request.start:%Y-%m-%dT%H:%MZ}", "end": f"{request.end:%Y-%m-%dT%H:%MZ}"}
        reply = client.get(f"{self.base}/price", {"bzn": self.area, **span})
        # An outage is a 404 too, which shows only when the day has begun.
        if (reply.status != 404 or request.start.timestamp() <= store.now()) and document_of(reply)["price"]:
            yield Page(reply.body, {"column": "price"})


class EnergiDataService(_Market):
    name, home, longest_days = "energi-data-service", "https://api.energidataservice.dk", 120

    @property
    def rate_limit(self) -> tuple[int, float]:
        return 1, 60.0

    def pages(self, client: Client, request: Request) -> Iterator[Page]:
        currency = "DKK" if request.currency == "DKK" else "EUR"
        for dataset, time, price, is_wanted in (
            ("DayAheadPrices", "TimeUTC", "DayAheadPrice", request.last.date >= _QUARTER_HOURS_FROM),
            ("Elspotprices", "HourUTC", "SpotPrice", request.first.date < _QUARTER_HOURS_FROM),
        ):
            query = {
                "start": request.first.date - ONE_DAY,  # its dates are Danish, and the community's may not be
                "end": request.last.date + 2 * ONE_DAY,
                "filter": json.dumps({"PriceArea": [self.area]}),
                "limit": 0,  # all rows, and not the first 100
            }
            reply = client.get(f"{self.base}/dataset/{dataset}", query) if is_wanted else None
            if reply and (rows := [r for r in document_of(reply)["records"] if r["PriceArea"] == self.area]):
                yield Page.of(rows, column=price + currency, unit=f"{currency}/MWh", time_column=time)


class Awattar(_Market):
    area: Literal["DE", "AT"]

    name, longest_days = "awattar", 120

    @property
    def base(self) -> str:
        return (self.url or f"https://api.awattar.{self.area.lower()}").rstrip("/")

    @property
    def rate_limit(self) -> tuple[int, float]:
        return 100, DAY

    def pages(self, client: Client, request: Request) -> Iterator[Page]:
        span = {"start": int(1000 * request.start.timestamp()), "end": int(1000 * request.end.timestamp())}
        if rows := document_of(client.get(f"{self.base}/v1/marketdata", span))["data"]:
            yield Page.of(rows, column="marketprice")


class Octopus(Source):
    tariff: Annotated[StrictStr, AfterValidator(_tariff)]

    name, home, measures = "octopus", "https://api.octopus.energy", Quantity.PRICE

    @property
    def label(self) -> str:
        return f"{self.name} {self.tariff}"

    def pages(self, client: Client, request: Request) -> Iterator[Page]:
        product = _TARIFF.sub(r"\1", self.tariff)
        url = f"{self.base}/v1/products/{product}/electricity-tariffs/{self.tariff}/standard-unit-rates/"
        start, end = (f"{edge:%Y-%m-%dT%H:%M:%SZ}" for edge in (request.start, request.end))
        query = {"period_from": start, "period_to": end, "page_size": "1500"}
        rows: list[dict[str, Any]] = []
        for _ in range(_MOST_PAGES):
            page = document_of(client.get(url, query))
            rows += [row | {"valid_to": row["valid_to"] or end} for row in page["results"]]
            if not page["next"] or not page["results"] or rows[-1]["valid_from"] <= start:  # newest first
                break
            query |= parse_qsl(urlsplit(page["next"]).query)  # whatever host it names, ours is asked
        else:
            raise FeedFailure(f"its reply has more than {_MOST_PAGES} pages")
        if rows := [row for row in rows if row.get("payment_method") != "NON_DIRECT_DEBIT"]:
            yield Page.of(rows, column="value_inc_vat", unit="p/kWh")
