"""What `gridpact study` prints."""

from agents.plan.results import Document
from gridpact.report.savings import resale_caveat
from gridpact.report.terminal import money, money_decimals, print_table, print_text
from gridpact.studies.outputs import has_contributions


def print_summary(summary: Document) -> None:
    members, totals, currency = summary["members"], summary["totals"], summary["currency"]
    columns = {"cost_alone": "cost alone", "cost_final": "final cost", "saving": "saving"}
    if has_contributions(summary):
        columns["contribution"] = "contribution"
    decimals = money_decimals(entry[key] for entry in members.values() for key in columns)
    print(f"{summary['community']}, {summary['from']} to {summary['to']}, in {currency}\n")
    print_table(
        ["member", *columns.values()],
        ([name, *(money(entry[key], decimals) for key in columns)] for name, entry in members.items()),
        ["total", *(money(totals[key], decimals) if key in totals else "" for key in columns)],
    )
    days = f"{totals['days']} day{'s' * (totals['days'] != 1)}"
    print(
        f"\nTrading saves {money(totals['saving'], decimals)} {currency} over {days} with hindsight,\n"
        "against each site run at its best alone. Real forecasts miss, so expect less:\n"
        "`gridpact replay` shows what members would really have paid."
    )
    if caveat := resale_caveat(totals["resale_saving"], currency, decimals):
        print_text(caveat)
    alone, trading = totals["self_sufficiency_alone"], totals["self_sufficiency"]
    if alone is not None and trading is not None:
        print(f"Self-sufficiency is {trading:.1%}, against {alone:.1%} alone.")
    alone, trading = totals["peak_import_alone_kw"], totals["peak_import_kw"]
    print(f"Peak import is {trading:,.1f} kW, against {alone:,.1f} kW alone.")
    if bad := summary["bad_days"]:
        print(f"Left out: {bad} of the {bad + totals['days']} days. bad_days.csv says why.")
