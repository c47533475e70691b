"""One attempt, from the first round to a draft that is ready to sign."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from clearinghouse.plan.bargaining import find_payments
from clearinghouse.plan.bidders import LIMIT_SLACK, Bidders
from clearinghouse.plan.drafting import community_price, draft_lines
from clearinghouse.plan.trading import find_trades
from clearinghouse.plan.trimming import SUM_ERROR_KW, Trades
from clearinghouse.rounds.dialogue import POOL, Dialogue, Misbehaved, NoAgreement
from clearinghouse.rounds.sealing import seal_lines
from common.market.community import Community
from common.market.network import net_trade_kw, open_ports, ports_of
from common.market.slots import Day, Vector
from common.protocol.agreement import Agreement, Line, Terms, commitment, faults_of_balance
from common.protocol.amounts import same_amount
from common.protocol.excerpts import excerpt_for, panel_for
from common.protocol.keys import SecretKey
from common.protocol.messages import Offer
from common.protocol.phases import DISCLOSURE, Values
from common.protocol.sealing import CLOSING
from common.protocol.seals import PlanSealing


@dataclass(frozen=True)
class Draft:
    terms: Terms
    lines: dict[str, Line]

    def root(self) -> str:
        return self.terms.root()

    def offers(self, **step: Any) -> dict[str, Offer]:
        return {
            name: Offer(**step, terms=excerpt_for(self.terms, name), line=self.lines.get(name))
            for name in self.terms.line_hashes
        }

    def committed(self, signatures: Mapping[str, str], key: SecretKey) -> Agreement:
        return Agreement(
            format=self.terms.format,
            holder="house",
            root=(root := self.root()),
            terms=self.terms,
            lines=self.lines,
            signatures={name: signatures[name] for name in self.terms.line_hashes},
            house_signature=key.sign(commitment(root)).hex(),
        )


def negotiate(
    community: Community, day: Day, attempt: int, members: Sequence[str], entropy: Callable[[int], bytes]
) -> Dialogue[Draft]:
    bidders = Bidders(community, members, day.slots)
    trades = yield from find_trades(bidders, community.transformer_limits(day))
    bargained = yield from find_payments(bidders, trades.weights, trades.overload)
    if community.is_sealed:
        lines, price_per_kwh = dict[str, Line](), trades.prices[0]
        lost = (yield from bidders.ask(CLOSING, 1, {POOL: Values()}))[POOL]
        sealing, line_hashes = yield from seal_lines(community, members, day.slots, lost.ticks)
        sealed = PlanSealing(**dict(sealing), traded=(trades.traded & bool(sealing.totals.traders)).tolist())
    else:
        lines, price_per_kwh = yield from _open_lines(bidders, day, trades, bargained, entropy)
        sealed, line_hashes = None, {name: line.digest() for name, line in lines.items()}
    terms = Terms(
        community=community.name,
        community_digest=community.digest,
        date=day.date.isoformat(),
        attempt=attempt,
        currency=community.currency,
        slots=[start.isoformat() for start in day.starts],
        members=list(members),
        price_per_kwh=price_per_kwh.tolist(),
        optimality_gap=trades.optimality_gap,
        line_hashes=line_hashes,
        sealed=sealed,
        panel=panel_for(community, day.date.isoformat(), members, len(line_hashes)),
    )
    return Draft(terms, lines)


def _open_lines(
    bidders: Bidders,
    day: Day,
    trades: Trades,
    bargained: Mapping[str, float],
    entropy: Callable[[int], bytes],
) -> Dialogue[tuple[dict[str, Line], Vector]]:
    """From what each member discloses, and the day's prices."""
    community, members = bidders.community, bidders.members
    disclosed = yield from bidders.ask(DISCLOSURE, 1, dict.fromkeys(members, Values()))
    flows_kw, present = {}, set(members)
    for name, own in disclosed.items():
        ports, limit_kw = ports_of(community, name), community.by_name[name].trade_limit_kw
        bidders.check_limit(name, own.flows_kw)
        if not community.is_pool and not (
            np.allclose(own.flows_kw, trades.flows_kw[name], rtol=0, atol=SUM_ERROR_KW)
            and same_amount(own.payment, bargained[name])
        ):
            raise Misbehaved(name, "a final trade or payment other than its last proposal")
        flows_kw[name] = np.zeros((len(ports), day.slots))
        flows_kw[name][open_ports(ports, present)] = own.flows_kw
        excess_kw = np.abs(net_trade_kw(ports, flows_kw[name])).max() - limit_kw
        if excess_kw > LIMIT_SLACK * (1 + np.abs(own.flows_kw).max(initial=0.0)):
            raise Misbehaved(name, "a trade over its limit")

    payments = {name: own.payment for name, own in disclosed.items()}
    ceilings = {name: own.ceiling for name, own in disclosed.items()}
    price_per_kwh = community_price(trades.prices, flows_kw, community)
    parties = {name for name, own in disclosed.items() if own.party.any()}
    lines = draft_lines(community, day, price_per_kwh, flows_kw, payments, ceilings, entropy, parties)
    if faults := faults_of_balance(lines, community):
        raise NoAgreement(faults[0])
    return lines, price_per_kwh
