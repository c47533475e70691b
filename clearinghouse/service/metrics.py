"""The house's status in Prometheus's text format."""

import datetime as dt
from collections.abc import Iterator, Mapping

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from clearinghouse.service.status import PHASES, Board


def _gauge(name: str, meaning: str, value: float) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"gridpact_{name}", meaning, value)


def _gauges(name: str, meaning: str, label: str, values: Mapping[str, float]) -> GaugeMetricFamily:
    family = GaugeMetricFamily(f"gridpact_{name}", meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


class Metrics(Collector):
    def __init__(self, board: Board) -> None:
        self._board, self._registry = board, CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def text(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[GaugeMetricFamily]:
        status = self._board.status
        yield _gauge("healthy", "1 while the house's loop is turning", self._board.healthy)
        yield _gauge("stale_files", "1 while an edited community or key file is refused", status.stale_files)
        yield _gauges("phase", "1 for the phase", "phase", {each: each == status.phase for each in PHASES})
        yield _gauge("round", "The round within the phase", status.round)
        yield _gauge("attempt", "The attempt at the day being cleared", status.attempt)
        residuals = dict(zip(("imbalance", "price_error"), status.residuals, strict=False))
        yield _gauges("residual", "What is unsettled, in the community's currency", "kind", residuals)
        yield _gauge("members", "Members on the roster", len(status.members))
        yield _gauge("members_joined", "Members in the day being cleared", len(status.joined))
        if status.gate:
            yield _gauge("gate_timestamp_seconds", "The current or next gate", status.gate.timestamp())
        agreed = sum(day.agreed for day in status.recent)
        outcomes = {"agreed": agreed, "failed": len(status.recent) - agreed}
        yield _gauges("recent_days", "The recent days by outcome", "outcome", outcomes)
        missed = {name: sum(name in day.left_out for day in status.recent) for name in status.members}
        yield _gauges("recent_days_missed", "The recent days that a member was left out of", "member", missed)
        if status.recent:
            last = status.recent[0]
            date = dt.datetime.fromisoformat(last.date).replace(tzinfo=dt.UTC)
            yield _gauge("last_day_agreed", "1 if the last decided day has an agreement", last.agreed)
            yield _gauge("last_day_left_out", "Members left out of the last decided day", len(last.left_out))
            yield _gauge("last_day_timestamp_seconds", "Its date, at 00:00 UTC", date.timestamp())
