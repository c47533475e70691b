"""A provider on loopback, and replies of our own in the providers' layouts."""

import contextlib
import datetime as dt
import json
import threading
from dataclasses import dataclass, replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

from agents.series import Quantity, SeriesContext, resolve
from agents.series.spec import as_series
from common.market.slots import Day

TOKEN = "s3cret/t0ken+of-ours"
TOMORROW, NOW = "2026-06-10", "2026-06-09T13:30+02:00"
HOUR = 3600


def seconds(text):
    moment = dt.datetime.fromisoformat(text)
    return int(moment.replace(tzinfo=moment.tzinfo or dt.UTC).timestamp())


def utc(at, form="%Y-%m-%dT%H:%M:%SZ"):
    return dt.datetime.fromtimestamp(at, dt.UTC).strftime(form)


def price(at):
    """Per MWh. It follows the hour of the day in UTC."""
    return 40.0 + 7 * (at // HOUR % 24)


def prices(date=TOMORROW, zone="Europe/Berlin"):
    """Per kWh, for each hour of a local day."""
    return [price(int(at)) / 1000 for at in Day(dt.date.fromisoformat(date), zone).edges[:-1]]


@dataclass(frozen=True)
class Call:
    path: str
    query: dict
    headers: dict


class Provider:
    """`answer` takes a Call, and returns a body or (status, body, headers)."""

    def __init__(self, folder):
        self.folder, self.calls, self.warnings = folder, [], []
        self.now, self.published_until = seconds(NOW), seconds("2026-06-11T00:00+02:00")
        self.answer = self.by_path
        provider = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                parts = urlsplit(self.path)
                call = Call(parts.path, dict(parse_qsl(parts.query, True)), dict(self.headers))
                provider.calls.append(call)
                answer = provider.answer(call)
                status, body, headers = answer if isinstance(answer, tuple) else (200, answer, {})
                body = json.dumps(body) if isinstance(body, dict | list) else body
                with contextlib.suppress(OSError):
                    self.send_response(status)
                    for name, value in headers.items():
                        self.send_header(name, value)
                    self.end_headers()
                    for piece in [body] if isinstance(body, str | bytes) else body:
                        self.wfile.write(piece.encode() if isinstance(piece, str) else piece)

            def log_message(self, *_):
                pass

        self.server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server.server_port}"
        threading.Thread(target=self.server.serve_forever, args=(0.005,), daemon=True).start()
        (folder / "feed.token").write_text(TOKEN + "\n")

    def close(self):
        self.server.shutdown()
        self.server.server_close()

    def sleep(self, duration):
        self.now += duration

    def feed(self, name, **keys):
        usual = {
            "entsoe": {"area": "DE-LU", "token": {"file": "feed.token"}},
            "energy-charts": {"area": "DE-LU"},
            "energi-data-service": {"area": "DK1"},
            "awattar": {"area": "DE"},
            "octopus": {"tariff": "E-1R-AGILE-24-10-01-C"},
            "open-meteo": {"latitude": 48.13743, "longitude": 11.57549},
            "forecast-solar": {"latitude": 48.13743, "longitude": 11.57549},
            "home-assistant": {"entity": "sensor.house", "token": {"file": "feed.token"}},
        }
        return {"feed": name, "url": self.url} | usual.get(name, {}) | keys

    def context(self, date=TOMORROW, zone="Europe/Berlin", currency="EUR", minutes=60):
        day = Day(dt.date.fromisoformat(date), zone, minutes)
        return SeriesContext(day, self.folder, currency, self.warnings.append)

    def read(self, table, date=TOMORROW, quantity=Quantity.PRICE, stand_in=None, **day):
        context = replace(self.context(date, **day), stand_in=stand_in and self.context(stand_in, **day).day)
        return resolve(as_series(table), quantity, context).tolist()

    def times(self, start, end, step=HOUR):
        return range(start, min(end, self.published_until), step)

    def by_path(self, call):
        layouts = {
            "/api": self.entsoe,
            "/price": self.energy_charts,
            "/dataset": self.energi_data_service,
            "/v1/marketdata": self.awattar,
            "/v1/products": self.octopus,
        }
        return next(layout for start, layout in layouts.items() if call.path.startswith(start))(call)

    def entsoe(self, call):
        start, end = (
            seconds(f"{call.query[k][:8]}T{call.query[k][8:]}") for k in ("periodStart", "periodEnd")
        )
        if call.query["securityToken"] != TOKEN:
            return 401, acknowledgement(f"Authentication failed for {call.query['securityToken']}"), {}
        times = self.times(start, end)
        return (
            market_document({1: times, 2: times}) if times else acknowledgement("No matching data found for")
        )

    def energy_charts(self, call):
        times = self.times(seconds(call.query["start"]), seconds(call.query["end"]) + 1, 900)
        reply = {"license_info": "ours", "unix_seconds": list(times), "price": list(map(price, times))}
        return reply | {"unit": "EUR / MWh"} if times else (404, "no content available", {})

    def energi_data_service(self, call):
        is_new, change = call.path.endswith("DayAheadPrices"), seconds("2025-10-01T00:00+02:00")
        time, name = ("TimeUTC", "DayAheadPrice") if is_new else ("HourUTC", "SpotPrice")
        start, end = (seconds(call.query[key] + "T00:00+02:00") for key in ("start", "end"))
        rows = [
            {time: utc(at)[:-1], "PriceArea": "DK1", f"{name}EUR": price(at), f"{name}DKK": 7.5 * price(at)}
            for at in self.times(start, end, 900 if is_new else HOUR)
            if (at >= change) == is_new
        ]
        return {"total": len(rows), "records": rows[::-1][: int(call.query.get("limit", 100)) or None]}

    def awattar(self, call):
        rows = [
            {
                "start_timestamp": 1000 * at,
                "end_timestamp": 1000 * (at + HOUR),
                "marketprice": price(at),
                "unit": "Eur/MWh",
            }
            for at in self.times(*(int(call.query[key]) // 1000 for key in ("start", "end")))
        ]
        return {"object": "list", "data": rows}

    def octopus(self, call):
        """Twenty rows a page, whatever is asked. The link names a port on which nothing listens."""
        page = int(call.query.get("page", 1))
        times = self.times(seconds(call.query["period_from"]), seconds(call.query["period_to"]), 1800)[::-1]
        size = 20 if len(times) < 100 else 1500
        rows = [
            {
                "value_exc_vat": 1.0,
                "value_inc_vat": price(at) / 10,
                "valid_from": utc(at),
                "valid_to": utc(at + 1800),
            }
            for at in times[size * (page - 1) : size * page]
        ]
        link = f"http://127.0.0.1:0{call.path}?page={page + 1}" if size * page < len(times) else None
        return {"count": len(times), "next": link, "results": rows}


def acknowledgement(text):
    reason = f"<Reason><code>999</code><text>{text}</text></Reason>"
    return f'<?xml version="1.0"?><Acknowledgement_MarketDocument>{reason}</Acknowledgement_MarketDocument>'


def market_document(auctions):
    """The second auction's prices are one more."""
    place = "classificationSequence_AttributeInstanceComponent.position"
    series = (
        f"<TimeSeries><{place}>{auction}</{place}><currency_Unit.name>EUR</currency_Unit.name>"
        "<price_Measure_Unit.name>MWH</price_Measure_Unit.name><curveType>A03</curveType><Period>"
        f"<timeInterval><start>{utc(times[0])}</start><end>{utc(times[-1] + HOUR)}</end></timeInterval>"
        "<resolution>PT60M</resolution>"
        + "".join(
            f"<Point><position>{n}</position><price.amount>{price(at) + auction - 1}</price.amount></Point>"
            for n, at in enumerate(times, 1)
        )
        + "</Period></TimeSeries>"
        for auction, times in auctions.items()
    )
    return f'<?xml version="1.0"?><Publication_MarketDocument>{"".join(series)}</Publication_MarketDocument>'
