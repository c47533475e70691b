"""Who trades with whom.

A node is a place where purchases and sales must cancel, and it has one price in each slot. A pool or a
full mesh is one node for everyone. With links, each link is a node for its two ends. A member's port is
its connection to a node.
"""

import datetime as dt
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from common.market.community import Community
from common.market.slots import Vector


@dataclass(frozen=True)
class Port:
    node: int
    partner: str | None
    limit_kw: float
    loss: float
    fee_per_kwh: float  # this end's half


def ports_of(community: Community, name: str) -> tuple[Port, ...]:
    if not community.links:
        return (Port(0, None, community.by_name[name].trade_limit_kw, 0.0, community.market.fee_per_kwh / 2),)
    # No useful flow exceeds what all members together can sell.
    unlimited = sum(member.trade_limit_kw for member in community.members)
    return tuple(
        Port(
            node,
            link.between[1 - link.between.index(name)],
            min(link.limit_kw or unlimited, unlimited),
            link.loss,
            link.fee_per_kwh / 2,
        )
        for node, link in enumerate(community.links)
        if name in link.between
    )


def node_count(community: Community) -> int:
    return len(community.links) or 1


def net_trade_kw(ports: Sequence[Port], flows_kw: Vector) -> Vector:
    """What arrives at a site less what leaves it. Flows are a row a port, as sent, positive inward."""
    arriving = 1 - np.array([port.loss for port in ports]).reshape(-1, 1)
    total: Vector = np.where(flows_kw > 0, arriving * flows_kw, flows_kw).sum(axis=0)
    return total


def network_fee(ports: Sequence[Port], flows_kw: Vector, slot_hours: float) -> float:
    return slot_hours * float(np.array([port.fee_per_kwh for port in ports]) @ np.abs(flows_kw).sum(axis=1))


def charges_due(
    community: Community, starts: Sequence[dt.datetime], trade_kw: Vector, prices: Vector
) -> float:
    """What `[charges]` add to a trade's network fee, with the VAT."""
    hours = community.slot_minutes / 60
    vat = community.rates(starts).vat(trade_kw, prices, hours)
    return community.charges.rates(starts).fees(trade_kw, hours) + vat


def islands(community: Community, names: Iterable[str]) -> list[tuple[str, ...]]:
    """The groups of the given members that can reach one another, each in roster order."""
    present = set(names)
    ordered = [name for name in community.names if name in present]
    if not community.links:
        return [tuple(ordered)] if ordered else []
    group = {name: {name} for name in ordered}
    for link in community.links:
        if present.issuperset(link.between):
            merged = group[link.between[0]] | group[link.between[1]]
            group.update(dict.fromkeys(merged, merged))
    return list(dict.fromkeys(tuple(other for other in ordered if other in group[name]) for name in ordered))


def open_ports(ports: Sequence[Port], members: Collection[str]) -> list[int]:
    """Which of a member's ports have someone at the other end."""
    return [
        number
        for number, port in enumerate(ports)
        if (len(members) > 1 if port.partner is None else port.partner in members)
    ]
