"""The reference solve as a result, with payments from the closed form (27)."""

from collections.abc import Mapping

from agents.plan.results import Document, member_entry, member_result
from agents.site.prepare import PreparedSite
from clearinghouse.plan.drafting import community_price, draft_lines
from common.market.community import Community
from common.market.network import islands, ports_of
from common.market.sharing import claim_and_weight, payment_ceiling, worth_sharing
from common.market.slots import Day
from gridpact.local.results import merge_results
from gridpact.reference.central import solve_central


def clear_centrally(community: Community, day: Day, sites: Mapping[str, PreparedSite]) -> Document:
    solved = solve_central(community, day, {name: site.site for name, site in sites.items()})
    flows_kw = {name: member.flows_kw for name, member in solved.members.items()}
    gains = {name: member.cost_alone - member.cost_operating for name, member in solved.members.items()}
    payments, ceilings = {}, {}
    for island in islands(community, community.names):
        if not worth_sharing(sum(gains[name] for name in island), len(island)):
            flows_kw |= {name: 0 * flows_kw[name] for name in island}
            continue
        stakes = {}
        for name in island:
            prices = solved.prices[[port.node for port in ports_of(community, name)]]
            stakes[name] = claim_and_weight(community, name, gains[name], flows_kw[name], prices)
        claims, weights = map(sum, zip(*stakes.values(), strict=True))
        for name, (claim, weight) in stakes.items():
            payments[name] = claim - weight * claims / weights
            ceilings[name] = payment_ceiling(payments[name], gains[name], len(island))

    price_per_kwh = community_price(solved.prices, flows_kw, community)
    lines = draft_lines(community, day, price_per_kwh, flows_kw, payments, ceilings, bytes)
    results = []
    for name in community.names:
        member, line = solved.members[name], lines.get(name)
        costs = member.cost_alone, member.cost_operating if line else member.cost_alone
        schedules = member.schedule_alone, member.schedule if line else member.schedule_alone
        entry = member_entry(sites[name], line, costs, schedules)
        results.append(
            member_result(
                community, day, name, entry, "central", line=line, price_per_kwh=price_per_kwh.tolist()
            )
        )
    return merge_results(results)
