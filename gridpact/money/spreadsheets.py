"""The rows of a statement's CSV files, with exact amounts."""

from collections.abc import Iterator, Sequence
from decimal import Decimal

from gridpact.money.records import Figures
from gridpact.money.statement import Statement
from gridpact.money.wording import (
    remark_on,
)

_ENERGY, _MONEY = ("bought_kwh", "sold_kwh"), ("payment", "network_fee", "amount")
_FIGURES = _ENERGY + _MONEY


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
            counts = party.figures.days_traded, *_cells(party.figures, _ENERGY)
            head = (
                statement.month,
                party.name,
                party.role,
                account.currency,
                *(("", "", "") if account.sealed else counts),
            )
            rounded = None if party.rounded is None else _Cell(party.rounded)
            yield (
                *head,
                *_cells(party.figures, _MONEY),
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
        for name, figures in ({"": day.total} if day.is_sealed else day.figures).items():
            reason = (
                day.left_out.get(name, day.reason if day.settlement_root else "") if name else remark_on(day)
            )
            more = *_cells(figures, ["vat"]), day.settlement_root
            yield day.date, day.outcome, name, day.currency, *_cells(figures), reason, day.root, *more
        if not day.figures:
            yield day.date, day.outcome, "", "", *[""] * len(_FIGURES), remark_on(day), "", "", ""


def transfer_rows(statement: Statement) -> Iterator[Sequence[object]]:
    yield "month", "payer", "payee", "amount", "currency"
    for account in statement.accounts:
        for payer, payee, amount in account.transfers:
            yield statement.month, payer, payee, _Cell(amount), account.currency
