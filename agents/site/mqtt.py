"""The [mqtt] table of the site file: a broker, and the topics on which the site's readings arrive.

It holds no secret, only where to find one, so a site file may be copied and quoted in messages.
"""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import AfterValidator, BeforeValidator, Field, StrictBool, StrictStr, model_validator

from common.system.tomlfile import Positive, Table, nearest

PLAIN_PORT, TLS_PORT = 1883, 8883  # as IANA assigned them
_MOST_TOPIC_CHARACTERS = 1000  # MQTT allows 65,535 bytes, and ours add to a prefix


def upsets_brokers(character: str) -> bool:
    """They hang up on a control character or a non-character in a topic."""
    point = ord(character)
    return (
        unicodedata.category(character) in ("Cc", "Cs")
        or 0xFDD0 <= point <= 0xFDEF
        or point % 2**16 >= 0xFFFE
    )


def _one_topic(topic: str) -> str:
    if not 0 < len(topic) <= _MOST_TOPIC_CHARACTERS or any(map(upsets_brokers, topic)):
        raise ValueError(
            f"{topic!r:.80} is no topic; give 1 to {_MOST_TOPIC_CHARACTERS} characters on one line"
        )
    if "+" in topic or "#" in topic:
        raise ValueError(f"{topic!r} holds a wildcard; name one topic, without + or #")
    if topic != topic.strip():
        raise ValueError(f"{topic!r} starts or ends with a space; remove it")
    return topic


def _prefix(topic: str) -> str:
    if topic.startswith("$") or topic.endswith("/"):
        raise ValueError(f"{topic!r} may neither start with $ nor end with /")
    return topic


def _host(host: str) -> str:
    """The message does not repeat it: a URL may hold a password."""
    name = all(re.fullmatch(r"[A-Za-z0-9_-]{1,63}", label) for label in host.removesuffix(".").split("."))
    if not name and not (host.count(":") > 1 and re.fullmatch(r"[0-9A-Fa-f:.]+", host)):
        raise ValueError(
            'give a name or an address alone, such as "broker.lan"; port, tls and username are other keys'
        )
    return host


def _steps(field: Any) -> Any:
    steps = field.split(".") if isinstance(field, str) else field
    if not (isinstance(steps, list | tuple) and steps and all(isinstance(s, str) and s for s in steps)):
        raise ValueError(
            f'{field!r:.80} names no field; write "ENERGY.Power", or ["SML", "16.7.0"] if a key holds a dot'
        )
    return steps


def _one_or_more(sources: Any) -> Any:
    if isinstance(sources, Mapping):
        return [sources]
    if not (isinstance(sources, list | tuple) and sources):
        raise ValueError(
            'give a table, as in { topic = "home/power", unit = "W" }, or a list of them to add up'
        )
    return sources


_Topic: TypeAlias = Annotated[StrictStr, AfterValidator(_one_topic)]
_Prefix: TypeAlias = Annotated[_Topic, AfterValidator(_prefix)]
_Field: TypeAlias = Annotated[tuple[str, ...], BeforeValidator(_steps)]
_Text: TypeAlias = Annotated[StrictStr, Field(min_length=1, max_length=1000, pattern=r"^[^\x00-\x1f]*$")]


class Source(Table):
    """Where one reading arrives."""

    topic: _Topic
    field: _Field | None = None  # of a JSON payload
    time_field: _Field | None = None  # says when it was measured
    stale_seconds: Positive | None = None
    on_change: StrictBool = False  # it is published only when it changes, so it never goes stale

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.on_change and (self.stale_seconds or self.time_field):
            raise ValueError("a reading with on_change never goes stale; drop stale_seconds and time_field")
        if self.time_field and not self.field:
            raise ValueError("time_field needs a JSON payload; give the reading's field too")
        return self


class PowerSource(Source):
    unit: Literal["W", "kW", "MW"]
    invert: StrictBool = False


class EnergySource(Source):
    unit: Literal["%", "Wh", "kWh", "MWh"]


class TemperatureSource(Source):
    unit: Literal["°C", "C", "°F", "F", "K"]


class PlugSource(Source):
    """Without lists, the usual words for yes and no."""

    plugged: Annotated[tuple[_Text, ...], Field(min_length=1)] = ("true", "on", "yes", "1", "connected")
    unplugged: Annotated[tuple[_Text, ...], Field(min_length=1)] = ("false", "off", "no", "0", "disconnected")

    @model_validator(mode="after")
    def _apart(self) -> Self:
        if both := {w.casefold() for w in self.plugged} & {w.casefold() for w in self.unplugged}:
            raise ValueError(f"{min(both)!r} means both plugged and unplugged; give both lists")
        return self


_Powers: TypeAlias = Annotated[tuple[PowerSource, ...], BeforeValidator(_one_or_more)]


class AssetSources(Table):
    power: _Powers | None = None


class PlantSources(AssetSources):
    available: _Powers | None = None


class FlexibleLoadSources(PlantSources):
    level: EnergySource | None = None  # what it still needs today

    @model_validator(mode="after")
    def _has_no_capacity(self) -> Self:
        if self.level and self.level.unit == "%":
            raise ValueError("level is the energy that it still needs today; give it in Wh, kWh or MWh")
        return self


class BatterySources(AssetSources):
    level: EnergySource | None = None


class VehicleSources(BatterySources):
    plugged_in: PlugSource | None = None


class HeatPumpSources(AssetSources):
    level: TemperatureSource | None = None


class File(Table):
    """In the shape of a series' file, by which `gridpact compose` finds what a container needs."""

    file: _Text


class Password(Table):
    file: _Text | None = None
    env: _Text | None = None

    @model_validator(mode="before")
    @classmethod
    def _kept_elsewhere(cls, given: Any) -> Any:
        """The message does not repeat what was given, which is likely the password."""
        if not (
            isinstance(given, Mapping) and len(given) == 1 and isinstance(next(iter(given.values())), str)
        ):
            raise ValueError(
                'keep it out of the site file: give { file = "mqtt.password" } or { env = "MQTT_PASSWORD" }'
            )
        return given


class Mqtt(Table):
    host: Annotated[StrictStr, AfterValidator(_host)]
    port: Annotated[int, Field(strict=True, ge=1, le=65535)] | None = None
    tls: StrictBool = False
    ca_certificate: File | None = None
    client_certificate: File | None = None
    client_key: File | None = None
    username: _Text | None = None
    password: Password | None = None

    prefix: _Prefix | None = None
    discovery: StrictBool = True
    discovery_prefix: _Prefix = "homeassistant"
    advice_only: StrictBool = False
    stale_seconds: Positive | None = None

    meter: _Powers
    loads: dict[str, AssetSources] = Field(default_factory=dict)
    renewables: dict[str, PlantSources] = Field(default_factory=dict)
    flexible_loads: dict[str, FlexibleLoadSources] = Field(default_factory=dict)
    batteries: dict[str, BatterySources] = Field(default_factory=dict)
    generators: dict[str, AssetSources] = Field(default_factory=dict)
    vehicles: dict[str, VehicleSources] = Field(default_factory=dict)
    heat_pumps: dict[str, HeatPumpSources] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _one_table(cls, given: Any) -> Any:
        if not isinstance(given, Mapping | Mqtt):
            raise ValueError("should be one table; write [mqtt] with single brackets")
        return given

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if problems := list(self._problems()):
            raise ValueError("\n".join(problems))
        return self

    def _problems(self) -> Iterator[str]:
        for key in ("ca_certificate", "client_certificate"):
            if getattr(self, key) and not self.tls:
                yield f"{key} is used only with TLS; add tls = true"
        if self.client_key and not self.client_certificate:
            yield "client_key needs a client_certificate"
        if self.password and not self.username:
            yield "password needs a username"
        if any(source.on_change for source in self.meter):
            yield "meter cannot have on_change: a dead meter would go unnoticed; have it report every tick"

    @property
    def broker_port(self) -> int:
        return self.port or (TLS_PORT if self.tls else PLAIN_PORT)

    def assets(self) -> Iterator[tuple[str, str, AssetSources]]:
        """Kind, name and topics."""
        for kind, tables in self:
            if isinstance(tables, dict):
                yield from ((kind, unicodedata.normalize("NFC", name), each) for name, each in tables.items())


def unknown_assets(tables: Mapping[str, Any], kinds: Iterable[str]) -> Iterator[str]:
    """Of a whole site file. Read from the raw tables, so that another fault does not hide them."""
    mqtt = tables.get("mqtt")
    for kind in kinds:
        if isinstance(mqtt, Mapping) and isinstance(wanted := mqtt.get(kind), Mapping):
            entries = tables.get(kind)
            given = (
                [e.get("name") for e in entries if isinstance(e, Mapping)]
                if isinstance(entries, list | tuple)
                else []
            )
            names = [unicodedata.normalize("NFC", name) for name in given if isinstance(name, str)]
            for name in map(str, wanted):
                if unicodedata.normalize("NFC", name) not in names:
                    way_out = nearest(name, names) if names else f"add it under [[{kind}]]"
                    yield f"mqtt.{kind}: none of the site's {kind} is named {name!r}; {way_out}"
