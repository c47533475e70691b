"""One attempt, from the first round to a draft that is ready to sign."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from clearinghouse.bargaining import find_payments
from clearinghouse.drafting import community_price, draft_lines
from clearinghouse.parties import Dialogue, Misbehaved, NoAgreement, Parties, Question
from clearinghouse.trading import find_trades
from common.agreement import Line, Terms, faults_of_balance
from common.community import Community
from common.network import net_trade_kw, open_ports, ports_of
from common.slots import Day


@dataclass(frozen=True)
class Draft:
    terms: Terms
    lines: dict[str, Line]


def negotiate(
    community: Community, day: Day, attempt: int, members: Sequence[str], entropy: Callable[[int], bytes]
) -> Dialogue[Draft]:
    parties = Parties(community, members, day.slots)
    trades = yield from find_trades(parties)
    bargained = yield from find_payments(parties, trades.weights)

    # The contract itself is the one thing that each member says in the clear, also in a pool.
    lengths = {name: len(hubs) * day.slots + 2 for name, hubs in parties.member_hubs.items()}
    answers = yield Question("disclosure", 1, dict.fromkeys(members, np.empty(0)), lengths)
    flows_kw, present = {}, set(members)
    for name in members:
        ports = ports_of(community, name)
        rows = answers[name][:-2].reshape(-1, day.slots)
        parties.check_limit(name, rows)
        if not community.is_pool and not (
            np.allclose(rows, trades.flows_kw[name], rtol=0, atol=1e-9)
            and math.isclose(answers[name][-2], bargained[name], rel_tol=1e-12, abs_tol=1e-9)
        ):
            raise Misbehaved(name, "a final trade or payment other than its last proposal")
        flows_kw[name] = np.zeros((len(ports), day.slots))
        flows_kw[name][open_ports(ports, present)] = rows
        excess_kw = np.abs(net_trade_kw(ports, flows_kw[name])).max() - community.by_name[name].trade_limit_kw
        if excess_kw > 1e-6 * (1 + np.abs(rows).max(initial=0.0)):
            raise Misbehaved(name, "a trade over its limit")

    payments, ceilings = ({name: float(answers[name][place]) for name in members} for place in (-2, -1))
    lines = draft_lines(community, flows_kw, payments, ceilings, entropy)
    if faults := faults_of_balance(lines, community):
        raise NoAgreement(faults[0])
    terms = Terms(
        community=community.name,
        community_digest=community.digest,
        date=day.date.isoformat(),
        attempt=attempt,
        currency=community.currency,
        slots=[start.isoformat() for start in day.starts],
        members=list(members),
        price_per_kwh=community_price(trades.prices, flows_kw, community).tolist(),
        optimality_gap=trades.optimality_gap,
        line_hashes={name: line.digest() for name, line in lines.items()},
    )
    return Draft(terms, lines)
