from gridpact.commands._options import CommunityFile, Date, OnlyMember, OwnSite


def check(
    community_file: CommunityFile,
    date: Date,
    name: OnlyMember = None,
    site: OwnSite = None,
) -> None:
    """Validate a community's files for a day, and solve each site alone."""
    from common.market.slots import parse_date
    from gridpact.local.checking import check_community
    from gridpact.report.terminal import money, money_decimals, print_table

    community, sites = check_community(community_file, parse_date(date), name, site)
    decimals = money_decimals(each.alone.cost for each in sites.values())
    hours = community.slot_minutes / 60
    print(f"{community.name}, {date}: no faults found\n")
    rows = []
    for member, each in sites.items():
        kwh = (hours * each.alone.x[side].sum() for side in (each.model.imports, each.model.exports))
        rows.append([member, money(each.cost_alone, decimals), *(money(total, 1) for total in kwh)])
    print_table(["member", f"cost alone ({community.currency})", "import (kWh)", "export (kWh)"], rows)
