"""The words that exports use for times and labels, in the languages of the main markets."""

import re
import unicodedata
from collections.abc import Iterable


def fold(text: str) -> str:
    """Without case, accents or typographic variants."""
    if text.isascii():
        return text.lower()
    return "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c)).casefold()


def words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", fold(text))


def mentions(name: str, vocabulary: frozenset[str]) -> bool:
    """Whether the name holds one of the words, also as part of `validFrom` or `HourUTC`."""
    return not vocabulary.isdisjoint(words(name) + words(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


def listed(names: Iterable[str], most: int = 12) -> str:
    shown = [repr(name[:70]) for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def _set(text: str) -> frozenset[str]:
    return frozenset(words(text))


def _compounds(edges: str) -> frozenset[str]:
    """The words alone, and joined to a time as in `Endzeitpunkt` and `Intervallende`."""
    times = _set("time date zeit zeitpunkt datum tijd tijdstip tid tidspunkt tidpunkt dato aika")
    spans = _set("interval intervall period periode perioden zeitraum")
    return _set(edges).union(
        *({edge + time, span + edge} for edge in _set(edges) for time in times for span in spans)
    )


START = _compounds("start begin beginn anfang anfangs alku alkamis") | _set(
    "starts starting started beginning from von ab van vanaf début inicio desde inizio dal dalle fra från "
    "od początek začátek"
)
END = _compounds("end ende eind einde slut slutt loppu päättymis") | _set(
    "ends ending ended to until till stop he bis tot fin hasta fine fim alle til do koniec konec"
)
LOCAL = _set("local lokal locale lokale ortszeit lokalzeit")
BOOKKEEPING = _set(
    "created creation updated update modified published publish publication issued exported export "
    "generated inserted received retrieved revision revised printed downloaded erstellt emisión"
)
YEAR = _set("year yr yyyy jahr année año anno ano jaar år vuosi rok")
MONTH = _set("month mo mon monat mois mes mese maand måned månad kuukausi miesiąc")
DAY = _set("day dy tag jour día giorno dag päivä dzień")
HOUR = _set("hour hours hr hh he h stunde std heure heures hora horas ora uur timme tunti godzina hodina")
MINUTE = _set("minute minutes min minuten minuto minuut")
PERIOD = _set(
    "period periode periodo interval intervall intervalo quarter qh viertelstunde kwartier kvarter slot "
    "quarto cuarto sp ptu isp mtu position block 時刻コード"
)
CLOCK = _set("time zeit uhrzeit tijd tid klokkeslett aika czas hhmm")
TIME = (
    CLOCK
    | HOUR
    | START
    | END
    | _set(
        "date datetime timestamp ts t dt epoch unix utc datum zeitstempel zeitpunkt fecha data dato day "
        "horodate horodatage tijdstip tidspunkt settlementdate"
    )
)
UNIT = _set("unit units uom einheit maßeinheit unité unidad unità unidade eenheid enhed enhet yksikkö")
CURRENCY = _set("currency währung devise moneda valuta")
ZONE = _set("timezone tz zeitzone offset fuseau tijdzone")
VALID = _set("valid validity gültig valide geldig")
REMARK = _set("note notes remark remarks comment bemerkung")
READING = _set("reading read value data type kind messwert wert art typ lectura tipo")
QUALITY = (
    VALID
    | REMARK
    | _set(
        "status quality flag estimated validation validatiestatus qualität statut source qualité "
        "calidad estado stato kwaliteit kvalitet laatu tila jakość"
    )
)
NO = _set("false no n 0 nein non nee")
YES = _set("true yes y 1 x ja oui")
BLANK = re.compile(r"(?i)[-–—_*./]*|x+|null|nan|none|#?n[/.]? ?[aedv]\.?|k\. ?a\.?")
# These three are matched against a cell's folded words.
NO_READING = re.compile(
    r"\b(invalid|missing|ungultig|ungueltig|fehlend|fehlt|gestort|manquant|absent|ongeldig|ontbre|puuttu"
    r"|mangl|saknas|ugyldig|ogiltig|mancant|unavailable|^bad$|neplatn"
    r"|(not|non|nicht) ?(valid(?!at|ier)|available|gultig)|(no|geen|keine?|sin|pas de|brak) ?"
    r"(data|reading|value|gegevens|daten|wert|messwert|datos|lectura|donnee|danych))"
)
FAULT = re.compile(
    r"^(?!no |kein|ohne |sans |geen |sin ).*(\berr|\bfault|\bfail|fehler\b|storung|\bfout|offline)"
)
ESTIMATE = re.compile(r"estim|substit|interpol|ersatz|geschat")
TOTAL = _set("total totals subtotal sum summe gesamt tagessumme totaal totale somme suma yhteensä")
IDENTIFIER = QUALITY | _set(
    "id ean mpan mprn nmi cups pod prm code number nr no serial account zählernummer zählpunkt sequence "
    "version weekday week dstflag duration latitude longitude unnamed"
)
PRICE = _set("price prices preis prijs prix precio prezzo preço pris hinta cena rate tariff")
COST = _set("cost costs kosten coût coste costo charge charges")
ENERGY = _set("energy consumption usage volume verbrauch energie verbruik consommation consumo forbrug")
COUNTER = _set(
    "cumulative cumulated accumulated counter lifetime odometer state zählerstand kumuliert meterstand "
    "stand index compteur målerstand mätarställning"
)

_MONTH_NAMES = (
    "january januar jänner janvier enero gennaio januari janeiro stycznia",
    "february februar février febrero febbraio februari fevereiro lutego",
    "march märz mrz mars marzo maart mrt março marts marca",
    "april avril abril aprile kwietnia",
    "may mai mayo maggio mei maio maj maja",
    "june juni juin junio giugno junho czerwca",
    "july juli juillet julio luglio julho lipca",
    "august août agosto augustus augusti sierpnia",
    "september septembre septiembre settembre setembro września",
    "october oktober octobre octubre ottobre outubro października",
    "november novembre noviembre novembro listopada",
    "december dezember décembre diciembre dicembre dezembro desember grudnia",
)


def month_number(name: str) -> int:
    """1 to 12 for a month's name or its first letters, otherwise 0."""
    start = fold(name).rstrip(".")
    found = [n for n, names in enumerate(_MONTH_NAMES, 1) if f" {start}" in f" {fold(names)}"]
    return found[0] if len(found) == 1 and len(start) >= 3 else 0
