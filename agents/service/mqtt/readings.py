"""The latest reading from each source, and whether it may still be used. No I/O but the log."""

import datetime as dt
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

from agents.service.mqtt.parsing import AbsentError, UnreadableError, parse
from agents.service.mqtt.settings import Settings
from agents.site.mqtt import Source
from agents.steer.signals import AssetKey, Measurement, Snapshot
from common.system.logs import log

_STALE_TICKS = 3  # a device that reports once a tick may lose one message and be late with the next
_LEAST_STALE_SECONDS = 60  # with short ticks, devices report no faster than they otherwise would
_COMPLAINT_SECONDS = 3600  # a sensor that flaps must not fill the log


@dataclass
class _Latest:
    key: str  # in the site file
    source: Source
    capacity_kwh: float
    stale_seconds: float
    value: float | None = None
    seconds: float = -math.inf
    complained: float = -math.inf
    ignored: float | None = None  # when a retained message came, if nothing has since

    def at(self, now: float) -> float | None:
        # A reading from the future is as doubtful: one of the clocks is wrong, or has been set back.
        return self.value if abs(now - self.seconds) <= self.stale_seconds else None

    def complain(self, reason: str, now: float) -> None:
        if abs(now - self.complained) >= _COMPLAINT_SECONDS:
            self.complained = now
            log.warning(f"{self.key}: no reading from {self.source.topic!r}: {reason}")


class Readings:
    def __init__(self, settings: Settings, live_seconds: int, zone: dt.tzinfo) -> None:
        table = settings.table
        self._zone = zone
        self._stale_seconds = table.stale_seconds or max(_LEAST_STALE_SECONDS, _STALE_TICKS * live_seconds)
        self._by_topic: dict[str, list[_Latest]] = defaultdict(list)
        self._meter = self._watch("mqtt.meter", table.meter, 0.0)
        self._assets: dict[AssetKey, dict[str, list[_Latest]]] = {}
        for kind, name, sources in table.assets():
            key = AssetKey(kind, name)
            self._assets[key] = {
                quantity: self._watch(f"mqtt.{kind}.{name}.{quantity}", given, settings.capacities_kwh[key])
                for quantity, given in sources
                if given
            }

    def _watch(self, key: str, given: Source | Sequence[Source], capacity_kwh: float) -> list[_Latest]:
        parts = []
        for source in [given] if isinstance(given, Source) else given:
            limit = math.inf if source.on_change else source.stale_seconds or self._stale_seconds
            parts.append(_Latest(key, source, capacity_kwh, limit))
            self._by_topic[source.topic].append(parts[-1])
        return parts

    @property
    def topics(self) -> list[str]:
        return list(self._by_topic)

    def hear(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        """`retained`: the broker had kept it, for nobody knows how long."""
        for latest in self._by_topic.get(topic, ()):
            source = latest.source
            latest.ignored = now if retained and not (source.on_change or source.time_field) else None
            if latest.ignored is not None:
                continue
            try:
                latest.value, measured = parse(source, payload, latest.capacity_kwh, self._zone)
            except AbsentError as error:
                if latest.at(now) is None:
                    latest.complain(str(error), now)
            except UnreadableError as error:
                latest.value = None
                latest.complain(str(error), now)
            else:
                latest.seconds = now if measured is None else measured
                if latest.at(now) is None:
                    latest.value = None
                    latest.complain(f"its time is {abs(now - latest.seconds):.0f} s off the agent's", now)

    def forget(self) -> None:
        """With the broker gone, a change would go unheard."""
        for latest in chain.from_iterable(self._by_topic.values()):
            latest.value = latest.ignored = None

    def snapshot(self, now: float) -> Snapshot:
        for latest in chain.from_iterable(self._by_topic.values()):
            if latest.ignored is not None and now - latest.ignored > latest.stale_seconds:
                latest.complain("only a retained one, of unknown age; see on_change and time_field", now)
        assets = {}
        for key, quantities in self._assets.items():
            found = {quantity: _total(parts, now) for quantity, parts in quantities.items()}
            plugged_in = found.get("plugged_in")
            assets[key] = Measurement(
                found.get("power"),
                found.get("level"),
                None if plugged_in is None else bool(plugged_in),
                found.get("available"),
            )
        return Snapshot(_total(self._meter, now), assets)


def _total(parts: Sequence[_Latest], now: float) -> float | None:
    total = sum(math.nan if (value := part.at(now)) is None else value for part in parts)
    return total if math.isfinite(total) else None
