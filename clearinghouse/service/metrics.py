"""The house's status in Prometheus's text format."""

import datetime as dt
from collections.abc import Iterator, Mapping

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from clearinghouse.service.status import PHASES, Board, LiveStatus


def _gauge(name: str, meaning: str, value: float) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"gridpact_{name}", meaning, value)


def _gauges(name: str, meaning: str, label: str, values: Mapping[str, float]) -> GaugeMetricFamily:
    family = GaugeMetricFamily(f"gridpact_{name}", meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


def _live(live: LiveStatus) -> Iterator[Metric]:
    yield _gauge("live_members", "Members in the latest tick", live.members)
    yield CounterMetricFamily("gridpact_live_ticks", "Ticks since the house started", live.ticks)
    yield CounterMetricFamily("gridpact_live_priced_ticks", "Those that had a price", live.priced_ticks)
    if live.last_priced is not None:
        yield _gauge("live_priced_timestamp_seconds", "The last tick that had a price", live.last_priced)
        yield _gauge("live_round_seconds", "How long its round took", live.round_seconds)


class Metrics(Collector):
    def __init__(self, board: Board) -> None:
        self._board, self._registry = board, CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def text(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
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
        ready = status.ready
        by_member = {name: name in ready for name in status.members}
        yield _gauges("member_ready", "1 if a member is ready for the next gate", "member", by_member)
        if status.live:
            yield from _live(status.live)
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
