"""The reference solve as a result, with payments from the closed form (27)."""

from collections.abc import Mapping

import numpy as np

from agents.plan.results import Document, member_entry, member_result
from agents.site.prepare import PreparedSite
from clearinghouse.plan.drafting import community_price, draft_lines
from common.market.community import Community
from common.market.network import islands, ports_of
from common.market.sharing import (
    bearable_loss,
    claim_and_weight,
    claim_in_deficit,
    payment_ceiling,
    worth_sharing,
)
from common.market.slots import Day
from common.market.transformer import HIGHEST_TOLL, stake_kwh
from gridpact.local.results import merge_results
from gridpact.reference.central import CentralDay, solve_central


def clear_centrally(community: Community, day: Day, sites: Mapping[str, PreparedSite]) -> Document:
    solved = solve_central(community, day, {name: site.site for name, site in sites.items()})
    flows_kw = {name: member.flows_kw for name, member in solved.members.items()}
    gains = {name: member.cost_alone - member.cost_operating for name, member in solved.members.items()}
    payments, ceilings, parties = {}, {}, set[str]()
    stakes = _stakes(community, day, solved)
    for island in islands(community, community.names):
        gains_enough = worth_sharing(sum(gains[name] for name in island), len(island))
        if not (gains_enough or stakes):
            flows_kw |= {name: 0 * flows_kw[name] for name in island}
            continue
        claims, most = {}, dict(gains)
        for name in island:
            prices, moved = (
                solved.prices[[port.node for port in ports_of(community, name)]],
                solved.members[name].moved,
            )
            if gains_enough:
                claims[name] = claim_and_weight(
                    community, name, gains[name], flows_kw[name], prices, moved=moved
                )
            else:
                claims[name] = claim_in_deficit(gains[name], stakes[name], takes_part=moved)
                most[name] += bearable_loss(
                    stakes[name], HIGHEST_TOLL * community.market.typical_price_per_kwh
                )
        all_claims, weights = map(sum, zip(*claims.values(), strict=True))
        for name, (claim, weight) in claims.items():
            payments[name] = claim - weight * all_claims / weights
            ceilings[name] = payment_ceiling(payments[name], most[name], len(island))
        parties |= {name for name, (_, weight) in claims.items() if weight}

    price_per_kwh = community_price(solved.prices, flows_kw, community)
    lines = draft_lines(community, day, price_per_kwh, flows_kw, payments, ceilings, bytes, parties)
    results = []
    for name in community.names:
        member, line = solved.members[name], lines.get(name)
        costs = member.cost_alone, member.cost_operating if line else member.cost_alone
        schedules = member.schedule_alone, member.schedule if line else member.schedule_alone
        entry = member_entry(sites[name], line, costs, schedules)
        if line and solved.tolls is not None:
            entry["toll_per_kwh"] = solved.tolls.tolist()
        results.append(
            member_result(
                community, day, name, entry, "central", line=line, price_per_kwh=price_per_kwh.tolist()
            )
        )
    return merge_results(results)


def _stakes(community: Community, day: Day, solved: CentralDay) -> dict[str, float]:
    """Empty unless the stand-alone schedules pass a transformer's limit."""
    limits = community.transformer_limits(day)
    alone_kw = {
        name: np.subtract(each.schedule_alone["import_kw"], each.schedule_alone["export_kw"])
        for name, each in solved.members.items()
    }
    if not limits or solved.tolls is None:
        return {}
    overload = limits.overload(np.sum([*alone_kw.values()], axis=0))
    return {name: stake_kwh(overload, kw, day.slot_hours) for name, kw in alone_kw.items() if overload.any()}
