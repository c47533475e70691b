"""What MQTT needs of a site file. No day is chosen, so no series is read."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from pydantic import ConfigDict, Field, create_model

from agents.site.file import ASSET_KINDS, SiteSource
from agents.site.mqtt import Mqtt
from agents.steer.signals import AssetKey
from common.errors import InputError
from common.system.tomlfile import Name, NonNegative, Table, validate


class _Entry(Table):
    model_config = ConfigDict(extra="ignore")

    name: Name
    capacity_kwh: NonNegative = 0.0
    count: Annotated[int, Field(strict=True, ge=1)] = 1


class _Broker(Table):
    model_config = ConfigDict(extra="ignore")

    mqtt: Mqtt


@dataclass(frozen=True)
class Settings:
    table: Mqtt
    capacities_kwh: Mapping[AssetKey, float]  # of every asset; zero if it stores nothing
    folder: Path
    place: str

    @property
    def devices(self) -> list[AssetKey]:
        """The assets that can be told what to do."""
        return [key for key in self.capacities_kwh if key.kind != "loads"]


def read_settings(source: SiteSource) -> Settings | None:
    if source.tables.get("mqtt") is None:
        return None
    lists = dict.fromkeys(ASSET_KINDS, (tuple[_Entry, ...], ()))
    model = create_model("Wiring", __base__=_Broker, **lists)  # type: ignore[call-overload]
    strays = source.stray_topics()
    try:
        site = validate(model, source.tables, source.place)
    except InputError as error:
        raise InputError(*error.problems, *strays) from None
    if strays:
        raise InputError(*strays)
    capacities = {
        AssetKey(kind, entry.name): entry.capacity_kwh * entry.count
        for kind in ASSET_KINDS
        for entry in getattr(site, kind)
    }
    return Settings(site.mqtt, capacities, source.folder, source.place)
