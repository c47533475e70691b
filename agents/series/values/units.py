"""Units as headers and users write them, and their conversion to kW, price per kWh, °C and m/s."""

import re
import unicodedata
from dataclasses import dataclass, field, replace
from functools import lru_cache

from agents.series.spec import Quantity
from agents.series.vocabulary import fold, words
from common.errors import InputError


@dataclass(frozen=True)
class Unit:
    text: str = field(compare=False)
    measures: str  # a key of _SERVES, or "other"
    factor: float = 1.0
    offset: float = 0.0
    currencies: frozenset[str] = frozenset()  # those it may stand for; empty if it does not say

    def serves(self, quantity: Quantity | None) -> bool:
        if quantity is Quantity.PLAIN or self.measures == "ratio":
            return True
        if quantity is None:
            return _SERVES.get(self.measures) in (Quantity.POWER, Quantity.PRICE)
        return _SERVES.get(self.measures) is quantity


_SERVES = {
    "power": Quantity.POWER,
    "energy": Quantity.POWER,
    "price": Quantity.PRICE,
    "money": Quantity.PRICE,  # a currency, with no word of per what
    "temperature": Quantity.TEMPERATURE,
    "speed": Quantity.SPEED,
    "ratio": Quantity.PLAIN,
}
EXAMPLES = {
    Quantity.POWER: "W, kW, MW, Wh, kWh, MWh or pu",
    Quantity.PRICE: "EUR/MWh, EUR/kWh, ct/kWh or p/kWh",
    Quantity.TEMPERATURE: "°C, °F or K",
    Quantity.SPEED: "m/s, km/h, mph or knots",
}

_ELECTRICAL = ("power", "energy", "price")
_PRICE_WORD = r"price|preis|prijs|prix|precio|prezzo|pris|tarif|rate\b|rate_"
_DOLLARS = "USD AUD CAD NZD SGD HKD TWD MXN CLP COP ARS"
_CODES = (
    f"{_DOLLARS} EUR GBP CHF DKK NOK SEK ISK PLN CZK HUF RON BGN RSD UAH RUB TRY JPY CNY KRW INR PKR BDT "
    "IDR PHP THB VND MYR BRL ZAR KES NGN GHS TZS UGX EGP ILS AED SAR"
)
_MONEY = {code.lower(): (1.0, code) for code in _CODES.split()} | {
    fold(sign): (factor, codes)
    for signs, factor, codes in (
        ("€ euro euros", 1.0, "EUR"),
        ("£ pound pounds", 1.0, "GBP"),
        ("$ dollar dollars", 1.0, _DOLLARS),
        ("us$", 1.0, "USD"),
        ("a$ au$", 1.0, "AUD"),
        ("r$", 1.0, "BRL"),
        ("kr", 1.0, "DKK NOK SEK ISK"),
        ("zł", 1.0, "PLN"),
        ("kč", 1.0, "CZK"),
        ("ft", 1.0, "HUF"),
        ("lei", 1.0, "RON"),
        ("₹ rs", 1.0, "INR"),
        ("¥ 円 yen", 1.0, "JPY CNY"),
        ("c ct cts cent cents ¢ snt centimes", 0.01, f"EUR CHF ZAR KES {_DOLLARS}"),
        ("c€ ct€ €ct €c eurocent eurocents eurct", 0.01, "EUR"),
        ("p pence gbx", 0.01, "GBP"),
        ("øre öre", 0.01, "DKK NOK SEK"),
        ("rp rappen", 0.01, "CHF"),
        ("gr", 0.01, "PLN"),
    )
    for sign in signs.split()
}
_DEAREST_EURO_PER_KWH = 3.0  # the monthly means of the crisis of 2022 stayed under 1
# Roughly, and rounded up. It only has to tell a price per kWh from one that is 100 or 1000 times as large.
_PER_EURO = {
    5: "PLN RON ILS AED SAR MYR BRL",
    12: "DKK NOK SEK HKD CNY",
    60: "CZK MXN ZAR TWD THB TRY UAH GHS EGP PHP",
    400: "HUF ISK RSD RUB JPY INR PKR BDT KES",
    5000: "KRW CLP COP ARS NGN TZS UGX",
    30_000: "IDR VND",
}
_PREFIXES = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
_WHOLE = {
    spelling: unit
    for spellings, unit in (
        ("pu p.u. p.u perunit", Unit("per unit", "ratio")),
        ("c °c degc celsius degreecelsius degreescelsius", Unit("°C", "temperature")),
        ("f °f degf fahrenheit", Unit("°F", "temperature", 5 / 9, -160 / 9)),
        ("k kelvin", Unit("K", "temperature", 1.0, -273.15)),
        ("m/s mps ms-1", Unit("m/s", "speed")),
        ("km/h kmh kph", Unit("km/h", "speed", 1 / 3.6)),
        ("mph mp/h", Unit("mph", "speed", 0.44704)),
        ("kn kt knots", Unit("knots", "speed", 1852 / 3600)),
    )
    for spelling in spellings.split()
}
_OTHER = re.compile(r"%|[km]?va(rh?|h)?|k?v|a|hz|m3|therms?|ccf|[kmg]j|h?pa|°|deg(rees?)?|g.*/kwh|k?wh?/m.?2")
_SPELLINGS = (
    (r"kilo-?(?=w)|к(?=вт)", "k"),
    (r"mega-?(?=w)|м(?=вт)", "m"),
    (r"watts?|вт", "w"),
    (r"(?<=w)[ ·*._-]?(?:hours?|hrs?\b|ч)|(?<=w)[ ·*.-]h\b", "h"),
    (r"[ _](?:per|pro|par|por|pr\.?)[ _](?=[kmg]?w|s$|h$|hour\b|m2)", "/"),
    (r"(?<=[a-z])per(?=[km]wh)", "/"),
)
_ELECTRIC = re.compile(r"(?<![^\W\d_])([kmg]?)w(h?)(?![^\W_])(?:\s*/\s*(\w+))?")
_PER = re.compile(r"(?:/\s*|\bper[ _])([kmg]?)wh(?![^\W_])")


def currencies(text: str) -> frozenset[str]:
    return frozenset(_MONEY.get(fold(text).strip(), (1.0, text.upper()))[1].split())


def dearest_per_kwh(unit: Unit, ours: str | None) -> float:
    """No tariff is often above this, in whole units of the currency."""
    codes = unit.currencies & currencies(ours or "") or unit.currencies
    sizes = (next((n for n, listed in _PER_EURO.items() if code in listed), 1) for code in codes)
    return _DEAREST_EURO_PER_KWH * min(sizes, default=1)


def _plain(text: str) -> str:
    # Split `loadMW` and `SpotPriceEUR`, but not `kWh` or `MWh`.
    text = re.sub(r"(?<=[a-z]{2})(?=[kKM][wW][hH]?(?![a-z])|Wh?\b|[A-Z]{3}|Eur|Per)", " ", text)
    text = fold(unicodedata.normalize("NFKC", text.replace("º", "°"))).strip()
    for pattern, replacement in _SPELLINGS:
        text = re.sub(pattern, replacement, text)
    return text


def _money(text: str, lone_letters: bool) -> Unit | None:
    tokens = [t for t in re.findall(r"(?:[^\W\d_]|[€£$¢¥₹])+", text) if t in _MONEY]
    tokens = [t for t in tokens if lone_letters or len(t) > 2 or not t.isascii() or t in ("$", "ct")]
    if not tokens:
        return None
    factor = min(_MONEY[token][0] for token in tokens)  # "EUR cents"
    codes = min((currencies(token) for token in tokens), key=len)
    return Unit(" ".join(t.upper() if t.upper() in codes else t for t in tokens), "money", factor, 0.0, codes)


def _price(text: str) -> Unit | None:
    if per := _PER.search(text):
        before = text[: per.start()]
        money = _money(" ".join(re.split(r"[\s_(\[]+", before.strip())[-2:]), True) or _money(text, False)
    elif per := re.search(r"(?<![a-z])([km])wh(?![a-z])", text):
        before = text[: per.start()]
        priced = re.search(_PRICE_WORD, before)
        money = _money(re.split(r"[\s_]+", before.strip(" _"))[-1], bool(priced))  # price_eur_mwh
        if not money and not (priced and len(before) - priced.end() < 3):
            return None
    else:
        return None
    money = money or Unit("", "money")
    name = f"{money.text}/" if money.text else "per "
    name += f"{per[1].upper().replace('K', 'k')}Wh"
    return Unit(name, "price", money.factor / _PREFIXES[per[1]], 0.0, money.currencies)


def _within(text: str) -> Unit | None:
    price = _price(text)
    if price and price.currencies:
        return price
    if re.search(r"co2|(?<![a-z])[km]?va(rh?|h)(?![a-z])|(?<![a-z])[km]va(?![a-z])", text):
        return Unit(text, "other")
    if price:
        return price
    for found in reversed(list(_ELECTRIC.finditer(text))):
        prefix, hours, per = found.groups("")
        if per in ("m", "m2"):
            return Unit(text, "other")
        # A lone W may be a name, unless it comes last or the column is a power.
        if prefix or hours or per or not words(text[found.end() :]) or re.search("power|leistung", text):
            energy = bool(hours) and per not in ("h", "hour")
            name = f"{prefix.upper().replace('K', 'k')}W{'h' * energy}"
            return Unit(name, "energy" if energy else "power", _PREFIXES[prefix])
    return None


@lru_cache(maxsize=1024)
def exact(text: str) -> Unit | None:
    """The unit, if the text is a unit and nothing else."""
    text = text.strip().strip("[]()").strip()
    plain = _plain(text).removeprefix("in ")
    tight = plain.replace(" ", "").replace("_", "")
    if text in ("mW", "mWh") or _OTHER.fullmatch(tight):
        return Unit(text, "other")
    if tight in _WHOLE:
        return _WHOLE[tight]
    if tight in _MONEY:
        return _money(tight, True)
    if re.fullmatch(r"[kmg]?wh?(/([km]wp?|h|hh|\d+min|interval|slot))?", tight):
        return _within(re.sub(r"/[km]wp?", "", tight))
    price = re.fullmatch(r"(.*?)\.?(?:/|per)[kmg]?wh", tight)
    if price and (not price[1] or _money(plain, True)):
        return _price(plain)
    return None


@lru_cache(maxsize=1024)
def in_name(name: str) -> Unit | None:
    """The unit that a column's name states: in brackets for choice, else among its words."""
    plain = _plain(name)
    inside = [exact(text) or _within(_plain(text)) for text in re.findall(r"[(\[]([^()\[\]]+)[)\]]", name)]
    found = sorted((unit for unit in inside if unit), key=lambda unit: unit.measures in _ELECTRICAL)
    if found:
        unit = found[-1]
        if unit.measures == "energy" and re.search(_PRICE_WORD, plain):
            return _price(f"{plain} /{unit.text.lower()}")
        if unit.measures == "money":
            return _price(f"{unit.text.lower()} {plain}") or unit
        if unit.measures == "price" and not unit.currencies:
            return _price(plain) or unit
        # A single letter may be a phase or a building: "kW (A)".
        return (_within(plain) if re.fullmatch("°?[A-V]", unit.text) else None) or unit
    if worded := _within(plain) or _money(plain, False):
        return worded
    last = re.split(r"[\s_]+", plain.replace("_m_s", "_m/s").replace("deg_", "deg"))[-1]
    if len(last) > 1 or re.search(r"temp", plain):
        return _WHOLE.get(last)
    return None


def given(text: str) -> Unit:
    """The series' own `unit`."""
    unit = exact(text.replace("mW", "MW") if "/" in text else text)
    if other_currency := not unit and re.fullmatch(r"([A-Z]{3})\s*/\s*(?i:([km])wh)", text.strip()):
        code, prefix = other_currency.groups()
        return Unit(text, "price", 1 / _PREFIXES[prefix.lower()], 0.0, frozenset([code]))
    if unit is None or unit.measures == "other":
        raise InputError(
            f"unit {text!r} is not known; use {EXAMPLES[Quantity.POWER]}, or a price such as "
            f"{EXAMPLES[Quantity.PRICE]}"
        )
    return unit


def completed(unit: Unit | None, other: Unit | None) -> Unit | None:
    """Join a currency stated in one place with the "per MWh" stated in another."""
    if unit is None or other is None:
        return unit or other
    if unit.measures == "money" and other.measures in ("price", "energy"):
        per = "MWh" if "MWh" in other.text else "kWh"
        if other.currencies & unit.currencies:
            return other
        return Unit(
            f"{unit.text}/{per}", "price", unit.factor / _PREFIXES[per[0].lower()], 0, unit.currencies
        )
    if unit.measures == "price" and not unit.currencies and other.currencies:
        cents = other.factor if other.measures == "money" else 1.0
        text = f"{other.text.split('/')[0]}/{unit.text.removeprefix('per ')}"
        return replace(unit, text=text, factor=unit.factor * cents, currencies=other.currencies)
    return unit
