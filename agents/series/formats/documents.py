"""XML to a grid: ENTSO-E market documents, Green Button feeds, and plain repeated records."""

import datetime as dt
import io
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from agents.series.formats.grid import Grid, check_size
from agents.series.formats.records import read_nested
from agents.series.values.numbers import spelt
from common.errors import InputError

# What tells one TimeSeries from another, under the names that `where` takes.
_MARKET_LABELS = {
    "sequence": "classificationSequence_AttributeInstanceComponent.position",
    "area": "in_Domain.mRID",
    "out_area": "out_Domain.mRID",
    "generation_area": "inBiddingZone_Domain.mRID",
    "load_area": "outBiddingZone_Domain.mRID",
    "contract": "contract_MarketAgreement.type",
    "business_type": "businessType",
    "production_type": "MktPSRType/psrType",
}
_DIRECTIONS = {"1": "delivered", "4": "net", "19": "received"}
_METER_UNITS = {"72": "Wh", "38": "W", "73": "varh", "71": "VAh", "169": "therm", "42": "m3", "119": "ccf"}


def read_xml(text: str, sheet: str | int | None, columns: list[str | int]) -> Grid:
    check_size(text.count("<") // 6)  # the tags of the leanest record
    try:
        # Entities can be declared only before the root, so the guarded parser need go no further.
        next(iterparse(io.StringIO(text), events=("start",), forbid_dtd=True))
        root = ElementTree.fromstring(text)
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]
        if root.tag.startswith("Acknowledgement"):
            raise InputError(
                f"it is the platform's refusal, not data: {_text(root, './/Reason/text')[:300]!r}"
            )
        if root.find(".//TimeSeries/Period/Point") is not None:
            names = ["start", "end", "value", "unit", *_MARKET_LABELS, "resolution"]
            return Grid.of_records(names, _market_rows(root), [])
        if root.find(".//IntervalReading") is not None:
            names = ["start", "end", "value", "unit", "direction", "resolution", "meter"]
            return Grid.of_records(names, _meter_rows(root), [])
        return read_nested(_nested(root), sheet, columns)
    except DefusedXmlException:
        raise InputError("XML with a DOCTYPE or entities is refused; download the data again") from None
    except ElementTree.ParseError as error:
        raise InputError(f"it is not valid XML ({error}); download it again") from None
    except (ValueError, OverflowError, RecursionError) as error:
        raise InputError(f"the XML has a time or position that cannot be read ({error})") from None


def _text(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()


def _instant(text: str) -> int:
    moment = dt.datetime.fromisoformat(text)
    return int(moment.replace(tzinfo=moment.tzinfo or dt.UTC).timestamp())


def _scaled(value: str, factor: float) -> str:
    try:
        return spelt(float(value) * factor)
    except ValueError:
        return value  # refused, with its text, on the day that needs it


def _market_rows(root: Element) -> Iterator[list[str]]:
    for series in root.iter("TimeSeries"):
        labels = [_text(series, path) for path in _MARKET_LABELS.values()]
        if currency := _text(series, "currency_Unit.name"):
            unit = f"{currency}/{_text(series, 'price_Measure_Unit.name') or 'MWh'}"
        else:
            unit = _text(series, "quantity_Measure_Unit.name").replace("MAW", "MW").replace("KWT", "kW")
        omits_repeats = _text(series, "curveType") == "A03"
        for period in series.iter("Period"):
            start, end = (_instant(_text(period, f"timeInterval/{edge}")) for edge in ("start", "end"))
            resolution = _text(period, "resolution")
            if not (length := re.fullmatch(r"PT([1-9]\d*)([HMS])", resolution)):
                raise InputError(f"its resolution is {resolution!r}; download hourly or finer data")
            step = int(length[1]) * {"H": 3600, "M": 60, "S": 1}[length[2]]
            points = sorted(
                (start + (int(_text(point, "position")) - 1) * step, _point_value(point, bool(currency)))
                for point in period.iter("Point")
            )
            for (begins, value), (following, _) in zip(points, [*points[1:], (end, "")], strict=False):
                if not start <= begins < end:
                    continue
                ends = max(min(following, end), begins + step) if omits_repeats else begins + step
                repeats = (ends - begins) / step if unit.upper() in ("MWH", "KWH") else 1
                yield [str(begins), str(ends), _scaled(value, repeats), unit, *labels, resolution]


def _point_value(point: Element, priced: bool) -> str:
    amounts = [(child.text or "").strip() for child in point if child.tag.endswith(".amount")]
    return amounts[0] if priced and amounts else _text(point, "quantity")


def _meter_rows(root: Element) -> Iterator[list[str]]:
    entries = list(root.iter("entry")) or [root]
    types = {_link(e, "self"): kind for e in entries for kind in e.iter("ReadingType")}
    meters: dict[str, Element] = {}
    for entry in entries:
        if entry.find(".//MeterReading") is not None:
            related = [link.get("href", "") for link in entry.findall("link[@rel='related']")]
            kind = next((types[href] for href in related if href in types), None)
            meters |= {href: kind for href in [_link(entry, "self"), *related] if href and kind is not None}
    for entry in entries:
        if not (readings := list(entry.iter("IntervalReading"))):
            continue
        address = _link(entry, "up") or _link(entry, "self")
        owner = max((href for href in meters if f"{address}/".startswith(f"{href}/")), key=len, default="")
        if not owner and len(types) > 1:
            raise InputError("it has several ReadingTypes, and no links that say which block has which")
        kind = meters[owner] if owner else next(iter(types.values()), Element("ReadingType"))
        factor = 10.0 ** int(_text(kind, "powerOfTenMultiplier") or 0)
        code, flow = _text(kind, "uom"), _text(kind, "flowDirection")
        if code and code not in _METER_UNITS:
            continue
        meter = "/".join(re.findall(r"(?:UsagePoint|MeterReading)/([^/]+)", owner))[-100:]
        for reading in readings:
            period = reading.find("timePeriod")
            if period is not None:
                start = int(float(_text(period, "start")))
                length = int(float(_text(period, "duration") or _text(kind, "intervalLength")))
                value = _scaled(_text(reading, "value"), factor)
                labels = [
                    _METER_UNITS.get(code, ""),
                    _DIRECTIONS.get(flow, flow),
                    f"PT{length // 60}M",
                    meter,
                ]
                yield [str(start), str(start + length), value, *labels]


def _link(entry: Element, relation: str) -> str:
    link = entry.find(f"link[@rel='{relation}']")
    return "" if link is None else link.get("href", "")


def _nested(element: Element) -> Any:
    """As JSON would have it."""
    text = (element.text or "").strip()
    if not len(element) and not element.attrib:
        return text
    children = defaultdict(list)
    for child in element:
        children[child.tag].append(_nested(child))
    fields = {tag: found if len(found) > 1 else found[0] for tag, found in children.items()}
    return element.attrib | fields | ({"value": text} if text else {})
