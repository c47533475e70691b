"""A statement as CSV files, as a page to print, and on the terminal."""

from collections.abc import Iterator, Sequence
from decimal import Decimal
from itertools import groupby
from pathlib import Path

from common.files import csv_text, make_folder, write_atomically
from gridpact.money.records import DayEntry, Figures, Outcome
from gridpact.money.statement import Account, Statement
from gridpact.report.page import environment
from gridpact.terminal import print_table

_FIGURES = ("bought_kwh", "sold_kwh", "payment", "network_fee", "amount")
_OUTCOMES = {
    Outcome.AGREED: "agreed",
    Outcome.NO_AGREEMENT: "no agreement",
    Outcome.NO_RECORD: "no record",
    Outcome.UNKNOWN: "unknown",
    Outcome.INVALID: "not valid",
}


class _Cell(Decimal):
    """Never with an exponent, and still a number to `csv_text`."""

    def __str__(self) -> str:
        return f"{self:f}"


def _cells(figures: Figures) -> list[_Cell]:
    return [_Cell(getattr(figures, key).normalize() + 0) for key in _FIGURES]


def _shown(value: Decimal | None, decimals: int | None = None) -> str:
    if value is None:
        return ""
    return f"{value:,f}" if decimals is None else f"{value:z,.{decimals}f}"


def _texts(figures: Figures) -> list[str]:
    return [_shown(getattr(figures, key), 1 if key.endswith("kwh") else 4) for key in _FIGURES]


def _party_rows(statement: Statement) -> Iterator[Sequence[object]]:
    yield "month", "party", "role", "currency", "days_traded", *_FIGURES, "rounded", "days_in_doubt"
    for account in statement.accounts:
        for party in account.parties:
            head = statement.month, party.name, party.role, account.currency, party.figures.days_traded
            rounded = None if party.rounded is None else _Cell(party.rounded)
            yield *head, *_cells(party.figures), rounded, len(statement.in_doubt)


def _day_rows(statement: Statement) -> Iterator[Sequence[object]]:
    yield "date", "outcome", "member", "currency", *_FIGURES, "reason", "agreement_root"
    for day in statement.days:
        for name, figures in day.figures.items():
            reason = day.left_out.get(name, "")
            yield day.date, day.outcome, name, day.currency, *_cells(figures), reason, day.root
        if not day.figures:
            yield day.date, day.outcome, "", "", *[""] * len(_FIGURES), _remark(day), ""


def _transfer_rows(statement: Statement) -> Iterator[Sequence[object]]:
    yield "month", "payer", "payee", "amount", "currency"
    for account in statement.accounts:
        for payer, payee, amount in account.transfers:
            yield statement.month, payer, payee, _Cell(amount), account.currency


def _remark(day: DayEntry) -> str:
    by_reason: dict[str, list[str]] = {}
    for name, reason in day.left_out.items():
        by_reason.setdefault(reason, []).append(name)
    without = [f"without {', '.join(names)}: {reason}" for reason, names in by_reason.items()]
    return "; ".join(filter(None, [day.reason, *without]))


def _spells(statement: Statement) -> Iterator[tuple[str, DayEntry]]:
    """Each day with its date, but days in a row that failed for the same reason as one."""
    for _, alike in groupby(statement.days, lambda day: (day.root, day.outcome, _remark(day))):
        first, *rest = alike
        yield first.date + (f" to {rest[-1].date[-2:]}" if rest else ""), first


def _account_table(account: Account, of_house: bool) -> tuple[list[str], list[list[str]], list[str]]:
    """Header, rows and footer."""
    header = ["party", "days traded", "bought, kWh", "sold, kWh", "payment", "network fee", "net amount"]
    rows = [[party.name, str(party.figures.days_traded), *_texts(party.figures)] for party in account.parties]
    footer = ["total", "", *_texts(account.total)]
    for row, party in zip(rows, account.parties, strict=True):
        if party.role == "operator":
            row[1:5] = [""] * 4
        if party.rounded is not None:
            row.append(_shown(party.rounded))
    if rounded := [party.rounded for party in account.parties if party.rounded is not None]:
        header.append("rounded")
        footer.append(_shown(sum(rounded, Decimal(0))))
    return header, rows, footer if of_house else []


def statement_page(statement: Statement) -> str:
    return (
        environment()
        .get_template("statement.html.j2")
        .render(
            statement=statement,
            counts={word: statement.count(outcome) for outcome, word in _OUTCOMES.items()},
            tables=[_account_table(account, statement.of_house) for account in statement.accounts],
            days=[
                (dates, day, sum(day.figures.values(), Figures()), _remark(day))
                for dates, day in _spells(statement)
            ],
            outcomes=_OUTCOMES,
            shown=_shown,
            texts=_texts,
        )
    )


def write_statement(statement: Statement, folder: Path) -> list[str]:
    """The names of the files."""
    files = {
        ".html": statement_page(statement),
        ".csv": csv_text(_party_rows(statement)),
        "-days.csv": csv_text(_day_rows(statement)),
    }
    if statement.of_house:
        files["-transfers.csv"] = csv_text(_transfer_rows(statement))
    files = {f"statement-{statement.month}{ending}": text for ending, text in files.items()}
    make_folder(folder)
    for name, text in files.items():
        write_atomically(folder / name, text)
    return list(files)


def print_statement(statement: Statement) -> None:
    print(f"{statement.title}, {statement.month}{': INCOMPLETE' if statement.in_doubt else ''}")
    for account in statement.accounts:
        print(f"\nIn {account.currency}. A positive amount is paid, and a negative one received.\n")
        print_table(*_account_table(account, statement.of_house))
        if account.transfers:
            print("\nThese transfers settle everyone:")
        for payer, payee, amount in account.transfers:
            print(f"  {payer} pays {payee} {_shown(amount)} {account.currency}")
    print(f"\nAgreed and verified: {statement.count(Outcome.AGREED)} of {len(statement.days)} days.")
    for dates, day in _spells(statement):
        if remark := _remark(day):
            # A reason may be another party's text, and must not steer the terminal.
            plain = "".join(character if character.isprintable() else " " for character in remark)
            print(f"  {dates}, {_OUTCOMES[day.outcome]}: {plain}")
