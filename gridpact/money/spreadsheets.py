"""The rows of a statement's CSV files, with exact amounts."""

from collections.abc import Iterator, Sequence
from decimal import Decimal

from gridpact.money.records import Figures
from gridpact.money.statement import Statement
from gridpact.money.wording import (
    remark_on,
)

_FIGURES = ("bought_kwh", "sold_kwh", "payment", "network_fee", "amount")


class _Cell(Decimal):
    """Never with an exponent, and still a number to `csv_text`."""

    def __str__(self) -> str:
        return f"{self:f}"


def _cells(figures: Figures, keys: Sequence[str] = _FIGURES) -> list[_Cell]:
    return [_Cell(getattr(figures, key).normalize() + 0) for key in keys]


def party_rows(statement: Statement) -> Iterator[Sequence[object]]:
    yield "month", "party", "role", "currency", "days_traded", *_FIGURES, "rounded", "days_in_doubt", "vat"
    for account in statement.accounts:
        for party in account.parties:
            head = statement.month, party.name, party.role, account.currency, party.figures.days_traded
            rounded = None if party.rounded is None else _Cell(party.rounded)
            yield (
                *head,
                *_cells(party.figures),
                rounded,
                len(statement.in_doubt),
                *_cells(party.figures, ["vat"]),
            )


def day_rows(statement: Statement) -> Iterator[Sequence[object]]:
    yield (
        "date",
        "outcome",
        "member",
        "currency",
        *_FIGURES,
        "reason",
        "agreement_root",
        "vat",
        "settlement_root",
    )
    for day in statement.days:
        for name, figures in day.figures.items():
            reason = day.left_out.get(name, day.reason if day.settlement_root else "")
            more = *_cells(figures, ["vat"]), day.settlement_root
            yield day.date, day.outcome, name, day.currency, *_cells(figures), reason, day.root, *more
        if not day.figures:
            yield day.date, day.outcome, "", "", *[""] * len(_FIGURES), remark_on(day), "", "", ""


def transfer_rows(statement: Statement) -> Iterator[Sequence[object]]:
    yield "month", "payer", "payee", "amount", "currency"
    for account in statement.accounts:
        for payer, payee, amount in account.transfers:
            yield statement.month, payer, payee, _Cell(amount), account.currency
