"""Who the house hears from in one attempt, and how it asks them. A pool is one bidder: its members' sum."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from clearinghouse.plan.exchange import Nodes
from clearinghouse.rounds.dialogue import POOL, Dialogue, Misbehaved, ask
from common.market.community import Community
from common.market.network import islands, node_count, open_ports, ports_of
from common.market.slots import Vector
from common.protocol.phases import Answered, Asked, Phase, Size

LIMIT_SLACK = 1e-6  # in kW, and as a share: what a solver's rounding may add to a trade at its limit


@dataclass(frozen=True)
class Island:
    """Members that can reach one another. Each island converges and bargains by itself."""

    members: tuple[str, ...]
    bidders: tuple[str, ...]
    nodes: Nodes


class Bidders:
    def __init__(self, community: Community, members: Sequence[str], slots: int) -> None:
        self.community, self.members = community, members
        self.shape = (node_count(community), slots)
        self.nodes: dict[str, Nodes] = {}
        self.limits_kw: dict[str, Vector] = {}
        self.sizes: dict[str, Size] = {}
        self.islands: list[Island] = []
        present = set(members)
        for name in members:
            ports = ports_of(community, name)
            used = [ports[number] for number in open_ports(ports, present)]
            self.nodes[name] = np.array([port.node for port in used], np.intp)
            self.limits_kw[name] = np.array([port.limit_kw for port in used]).reshape(-1, 1)
        for group in islands(community, members):
            self.sizes |= {
                name: Size.of(community, slots, len(self.nodes[name]), len(group)) for name in group
            }
            nodes = np.unique(np.concatenate([self.nodes[name] for name in group]))
            self.islands.append(Island(group, (POOL,) if community.is_pool else group, nodes))
        if community.is_pool:
            self.nodes, self.sizes[POOL] = {POOL: self.nodes[members[0]]}, self.sizes[members[0]]
            self.limits_kw[POOL] = np.sum(list(self.limits_kw.values()), axis=0)

    def ask(
        self, phase: Phase[Asked, Answered], number: int, questions: Mapping[str, Asked], **hints: Any
    ) -> Dialogue[dict[str, Answered]]:
        return ask(phase, number, questions, self.sizes, **hints)

    def check_limit(self, bidder: str, flows_kw: Vector) -> None:
        if (np.abs(flows_kw) > self.limits_kw[bidder] * (1 + LIMIT_SLACK) + LIMIT_SLACK).any():
            raise Misbehaved(bidder, "a trade over its limit")
