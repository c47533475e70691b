"""What `gridpact replay` prints."""

from agents.plan.results import Document
from gridpact.replays.costs import COSTS, MEMBER_COSTS, share_of_the_way
from gridpact.report.savings import resale_caveat
from gridpact.report.terminal import money, money_decimals, print_table, print_text


def print_replay(summary: Document) -> None:
    costs, members, currency = summary["costs"], summary["members"], summary["currency"]
    decimals = money_decimals(costs.values())

    def row(name: str, own: Document) -> list[str]:
        return [
            name,
            *(money(own[key], decimals) for key in MEMBER_COSTS),
            money(own["factory"] - own["community"], decimals),
        ]

    def way(key: str) -> str:
        return "" if (share := share_of_the_way(costs, key)) is None else f"{share:z.0%}"

    print(f"{summary['community']}, {summary['from']} to {summary['to']}, in {currency}\n")
    print_table(
        ["member", *MEMBER_COSTS, "saved against factory"],
        (row(*each) for each in members.items()),
        row("total", costs),
    )
    print()
    print_table(
        ["how the sites run", "cost", "of the way to the best"],
        ([words, money(costs[key], decimals), way(key)] for key, words in COSTS.items()),
    )
    factory, alone = (
        f"{money(abs(saved), decimals)} {currency} {'less' if saved >= 0 else 'more'}"
        for saved in (costs[key] - costs["community"] for key in ("factory", "alone"))
    )
    print(
        f"\nOn forecasts, the community pays {factory} than on factory settings,\n"
        f"and {alone} than with each site run alone."
    )
    if losers := [
        name
        for name, own in members.items()
        if round(own["community"] - min(own["factory"], own["alone"]), decimals) > 0
    ]:
        print(f"Better off on factory settings or alone: {len(losers)} of the {len(members)} members.")
    if caveat := resale_caveat(summary["resale_saving"], currency, decimals):
        print_text(caveat)
    if bad := summary["bad_days"]:
        print(f"Left out: {bad} of the {bad + summary['days']} days. bad_days.csv says why.")
