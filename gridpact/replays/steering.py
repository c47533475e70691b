"""A replayed day under live steering. The data has one value a slot, so each slot is one tick."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from agents.joining import too_small
from agents.site.assets.grid import Grid
from agents.site.days import SiteDays
from agents.site.file import Site
from agents.site.operation import Operation, Running
from agents.steer.helm import Helm
from agents.steer.memory import Memory
from agents.steer.prospect import like_today
from common.market.community import Community
from common.market.gates import ONE_DAY, gate
from common.market.live import LiveBid, beyond_limits_kw, clear
from common.market.slots import Day, Vector
from common.protocol.ticks import SMALLEST_GROUP


@dataclass(frozen=True)
class Steered:
    """One site's part. Without a forecast, its devices keep their factory settings."""

    real: Site
    expected: SiteDays | None
    next_tariff: Grid | None  # known from the gate on
    memory: Memory  # which the day adds to


def steer(
    community: Community, day: Day, sites: Mapping[str, Steered], *, together: bool
) -> tuple[dict[str, Operation], Vector]:
    """Also returns each slot's live price, or NaN where there is no market."""
    if not together:
        community = community.model_copy(update={"transformer": None})
    helms = {name: Helm(community, name, each.memory, 60 * day.slot_minutes) for name, each in sites.items()}
    running = {
        name: Running(each.real, day, None, each.expected.today if each.expected else None)
        for name, each in sites.items()
    }
    after_gate = int(np.searchsorted(day.edges, gate(community, day.date + ONE_DAY)))
    traders = _traders(community, sites) if together else set()
    prices, limits = np.full(day.slots, np.nan), community.transformer_limits(day)
    for slot in range(day.slots):
        if slot in (0, after_gate):
            for name, each in sites.items():
                helms[name].begin(day, *_known(each, day, tariff_is_out=slot == after_gate))
        bids = {
            name: helm.bid(float(day.edges[slot]), running[name].snapshot(slot))
            for name, helm in helms.items()
        }
        outcome = None
        if traders:
            total = _total([bid for name, bid in bids.items() if name in traders])
            excess_kw = beyond_limits_kw(total, limits, slot) if limits else None
            outcome = clear(total, community.market.typical_price_per_kwh, excess_kw)
            prices[slot] = outcome.price_per_kwh
        for name, helm in helms.items():
            running[name].run(slot, helm.decide(outcome if name in traders else None).commands)
    return {name: each.done() for name, each in running.items()}, prices


def _traders(community: Community, sites: Mapping[str, Steered]) -> set[str]:
    """The largest group that is large enough for each of its members."""
    group = set(sites)
    while shy := {
        name for name in group if too_small(community, list(group), sites[name].real.privacy.min_group_size)
    }:
        group -= shy
    return group if len(group) >= SMALLEST_GROUP else set()


def _known(site: Steered, day: Day, *, tariff_is_out: bool) -> tuple[Site, Site | None]:
    """Today and tomorrow, as far as the site may know them."""
    if site.expected is None:
        return Site.model_construct(grid=site.real.grid), None
    today = site.expected.today.with_peaks(site.real.grid.peaks_after(np.empty(0)))
    tomorrow = site.expected.tomorrow or like_today(day, today)
    if tariff_is_out and site.next_tariff:
        tomorrow = tomorrow.with_grid(
            buy_price=site.next_tariff.buy_price, sell_price=site.next_tariff.sell_price
        )
    return today, tomorrow


def _total(bids: list[LiveBid]) -> LiveBid:
    return LiveBid(
        np.sum([bid.demand_kw for bid in bids], axis=0),
        sum(bid.rest_kw for bid in bids),
        sum(bid.storage_kwh for bid in bids),
        sum(bid.loading_kw for bid in bids),
    )
