"""From each member's final trade and payment to the lines of an agreement."""

import heapq
import math
from collections.abc import Callable, Collection, Mapping
from itertools import islice, repeat

import numpy as np

from clearinghouse.rounds.dialogue import NoAgreement
from common.market.community import Community
from common.market.network import Port, islands, net_trade_kw, ports_of
from common.market.rounding import Claim
from common.market.slots import Day, Vector
from common.protocol.agreement import Line, draft_line
from common.protocol.amounts import BALANCE_KW, TICKS_PER_UNIT

_SUM_ERROR = 1e-11  # of the money that changes hands: what adding floats can lose


def round_payments(payments: Mapping[str, float], ceilings: Mapping[str, float]) -> dict[str, int]:
    """Whole ticks that sum to zero: round down, then up again where most was cut and the ceiling allows."""
    if abs(math.fsum(payments.values())) > 1 / TICKS_PER_UNIT + _SUM_ERROR * sum(map(abs, payments.values())):
        raise NoAgreement("the members' final payments do not balance")
    claims = {
        name: Claim(payments[name], ceilings[name], rank, len(payments))
        for rank, name in enumerate(sorted(payments))
    }
    rounded = {name: claims[name].rounded_down for name in payments}
    missing = -sum(rounded.values())
    if missing < 0:
        rounded[max(rounded, key=rounded.__getitem__)] += missing
        return rounded
    queue = heapq.merge(*(zip(claim.places, repeat(name)) for name, claim in claims.items()))
    served = list(islice(queue, min(missing, 2 * len(payments))))
    if len(served) < missing:
        raise NoAgreement("the payments cannot be rounded without a loss to someone")
    for _, name in served:
        rounded[name] += 1
    return rounded


def transfers(amounts: Mapping[str, int]) -> list[tuple[str, str, int]]:
    """Payer, payee and amount: fewer transfers than parties, which settle amounts that sum to zero."""
    owing = sorted((amount, name) for name, amount in amounts.items() if amount > 0)
    owed = sorted((-amount, name) for name, amount in amounts.items() if amount < 0)
    found = []
    while owing and owed:
        (debt, payer), (credit, payee) = owing.pop(), owed.pop()
        found.append((payer, payee, min(debt, credit)))
        if debt > credit:
            owing.append((debt - credit, payer))
        elif credit > debt:
            owed.append((credit - debt, payee))
    return found


def _pro_rata(net_kw: Mapping[str, Vector]) -> dict[str, dict[str, Vector]]:
    """Who buys from whom on a full mesh. Nobody both buys and sells in a slot, so nothing goes in circles."""
    table = np.array(list(net_kw.values()))
    bought, sold = np.maximum(table, 0.0), np.maximum(-table, 0.0)
    volume = np.maximum(np.maximum(bought.sum(axis=0), sold.sum(axis=0)), 1e-300)
    return {
        name: dict(zip(net_kw, (bought[row] * sold - sold[row] * bought) / volume, strict=True))
        for row, name in enumerate(net_kw)
    }


def _along_links(
    ports: Mapping[str, tuple[Port, ...]], flows_kw: Mapping[str, Vector]
) -> dict[str, dict[str, Vector]]:
    return {
        name: {port.partner: row for port, row in zip(ports[name], rows, strict=True) if port.partner}
        for name, rows in flows_kw.items()
    }


def _check_balance(community: Community, flows_kw: Mapping[str, Vector]) -> None:
    totals: dict[int, Vector] = {}
    for name, rows in flows_kw.items():
        for port, row in zip(ports_of(community, name), rows, strict=True):
            totals[port.node] = totals.get(port.node, 0.0) + row
    if any(np.abs(total).max() > BALANCE_KW for total in totals.values()):
        raise NoAgreement("the members' final trades do not balance")


def draft_lines(
    community: Community,
    day: Day,
    price_per_kwh: Vector,
    flows_kw: Mapping[str, Vector],
    payments: Mapping[str, float],
    ceilings: Mapping[str, float],
    entropy: Callable[[int], bytes],
    parties: Collection[str] = (),
) -> dict[str, Line]:
    """`flows_kw` has every member that took part, with a row for each of its ports.

    Those that trade get a line, and so do the `parties` to holding a transformer's limit.
    """
    traded_kw = {name: rows + 0.0 for name, rows in flows_kw.items() if rows.any() or name in parties}
    if not traded_kw:
        return {}
    _check_balance(community, traded_kw)
    paid: dict[str, int] = {}
    paid_to: dict[str, dict[str, float]] = {name: {} for name in traded_kw}
    for island in islands(community, flows_kw):
        amounts = round_payments({name: payments[name] for name in island if name in traded_kw}, ceilings)
        paid |= amounts
        for payer, payee, amount in [] if community.is_pool else transfers(amounts):
            paid_to[payer][payee], paid_to[payee][payer] = amount / TICKS_PER_UNIT, -amount / TICKS_PER_UNIT

    ports = {name: ports_of(community, name) for name in traded_kw}
    net_kw = {name: net_trade_kw(ports[name], rows) for name, rows in traded_kw.items()}
    partners = _pro_rata(net_kw) if community.is_mesh else _along_links(ports, traded_kw)
    return {
        name: draft_line(community, day, name, entropy(32).hex(), rows, price_per_kwh).model_copy(
            update={
                "payment": paid[name] / TICKS_PER_UNIT,
                "trades": {other: (row + 0.0).tolist() for other, row in partners[name].items() if row.any()},
                "payments": paid_to[name],
            }
        )
        for name, rows in traded_kw.items()
    }


def community_price(prices: Vector, flows_kw: Mapping[str, Vector], community: Community) -> Vector:
    """One price a slot. With links it is the mean over those in use, weighted by their flows."""
    weights = np.zeros_like(prices)
    for name, rows in flows_kw.items():
        weights[[port.node for port in ports_of(community, name)]] += np.abs(rows)
    idle = prices.any(axis=1, keepdims=True) + 1e-9  # a link to an absent member has no price
    mean: Vector = np.average(prices, axis=0, weights=np.where(weights.any(axis=0), weights, idle))
    return mean
