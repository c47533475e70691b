"""A statement's figures and sentences, as the page and the terminal both show them."""

from collections.abc import Iterator
from decimal import ROUND_HALF_UP, Decimal
from itertools import groupby

from gridpact.money.accounts import Account
from gridpact.money.records import DayEntry, Figures, Outcome, names_by_reason
from gridpact.money.rounding import minor_decimals
from gridpact.money.statement import USUAL_DECIMALS, Statement

OUTCOME_WORDS = {
    Outcome.AGREED: "agreed",
    Outcome.SETTLED: "settled",
    Outcome.CORRECTED: "corrected",
    Outcome.UNSETTLED: "not settled",
    Outcome.NO_AGREEMENT: "no agreement",
    Outcome.NO_RECORD: "no record",
    Outcome.UNKNOWN: "unknown",
    Outcome.INVALID: "not valid",
}


def shown(value: Decimal | None, decimals: int | None = None) -> str:
    if value is None:
        return ""
    return f"{value:,f}" if decimals is None else f"{value:z,.{decimals}f}"


def figure_texts(figures: Figures, decimals: int = 4) -> list[str]:
    """The network fee and the VAT as one."""
    amounts = figures.payment, figures.network_fee + figures.vat, figures.amount
    return [
        shown(figures.bought_kwh, 1),
        shown(figures.sold_kwh, 1),
        *(shown(each, decimals) for each in amounts),
    ]


def remark_on(day: DayEntry) -> str:
    without = [f"without {names}: {reason}" for reason, names in names_by_reason(day.left_out).items()]
    return "; ".join(filter(None, [day.reason, *without]))


def spells(statement: Statement) -> Iterator[tuple[str, DayEntry]]:
    """Each day with its date, but days in a row that failed for the same reason as one."""
    for _, alike in groupby(
        statement.days, lambda day: (day.root, day.settlement_root, day.outcome, remark_on(day))
    ):
        first, *rest = alike
        yield first.date + (f" to {rest[-1].date[-2:]}" if rest else ""), first


def account_table(account: Account) -> tuple[list[str], list[list[str]], list[str]]:
    """Header, rows and footer."""
    header = ["party", "days traded", "bought, kWh", "sold, kWh", "payment", "charges", "net amount"]
    rows = [
        [party.name, str(party.figures.days_traded), *figure_texts(party.figures)]
        for party in account.parties
    ]
    footer = ["total", "", *figure_texts(account.total)]
    for row, party in zip(rows, account.parties, strict=True):
        if party.role not in ("member", "unopened"):
            row[1:5] = [""] * 4
        if account.sealed:
            row[1:4] = [""] * 3
        if party.rounded is not None:
            row.append(shown(party.rounded))
    if rounded := [party.rounded for party in account.parties if party.rounded is not None]:
        header.append("rounded")
        footer.append(shown(sum(rounded, Decimal(0))))
    return header, rows, footer


def demands_on(statement: Statement, account: Account) -> Iterator[tuple[str, str, str]]:
    """What a member is to do: the verb, the amount, and the rest of the sentence."""
    party = account.parties[0]
    for payer, payee, amount in account.transfers:
        yield (
            ("Pay", shown(amount), f"to {payee}")
            if payer == party.name
            else ("You get", shown(amount), f"from {payer}")
        )
    if party.rounded is None and not statement.is_incomplete:
        amount = party.figures.amount
        rest = "; the treasurer's bill has the last digit, and names the other party"
        yield "You get about" if amount < 0 else "Pay about", shown(abs(amount), decimals_of(account)), rest


def decimals_of(account: Account) -> int:
    rounded = account.parties[0].rounded
    known = minor_decimals(account.currency) if rounded is None else -int(rounded.as_tuple().exponent)
    return USUAL_DECIMALS if known is None else known


def bill_items(account: Account) -> Iterator[tuple[str, str]]:
    """The lines of a member's bill, which add up to the last."""
    party, places = account.parties[0], decimals_of(account)
    figures, unit = party.figures, Decimal(1).scaleb(-places)
    total = figures.amount.quantize(unit, ROUND_HALF_UP) if party.rounded is None else party.rounded
    lines = {
        "Energy shared with members": figures.payment,
        "Fees and levies, less premiums": figures.network_fee,
        "VAT": figures.vat,
    }
    rounded = {text: amount.quantize(unit, ROUND_HALF_UP) for text, amount in lines.items() if amount}
    rounded["Rounding"] = total - sum(rounded.values())
    yield from ((text, shown(amount, places)) for text, amount in rounded.items() if amount)
    yield "Total", shown(total, places)
