"""A statement's page to print, and the folder with all its files."""

from pathlib import Path

from common.system.files import csv_text, folder_name, make_folder, write_atomically
from gridpact.money.records import dates_of
from gridpact.money.spreadsheets import day_rows, party_rows, transfer_rows
from gridpact.money.statement import Statement
from gridpact.money.wording import (
    OUTCOME_WORDS,
    account_table,
    bill_items,
    decimals_of,
    demands_on,
    figure_texts,
    remark_on,
    shown,
    spells,
)
from gridpact.report.page import environment
from gridpact.report.terminal import money


def statement_page(statement: Statement) -> str:
    return (
        environment()
        .get_template("statement.html.j2" if statement.of_house else "bill.html.j2")
        .render(
            statement=statement,
            counts={word: statement.count(outcome) for outcome, word in OUTCOME_WORDS.items()},
            tables=[account_table(account) for account in statement.accounts],
            days=[(dates, day, day.total, remark_on(day)) for dates, day in spells(statement)],
            outcomes=OUTCOME_WORDS,
            demands=[list(demands_on(statement, account)) for account in statement.accounts],
            items=[list(bill_items(account)) for account in statement.accounts],
            shown=shown,
            days_in_month=len(dates_of(statement.month)),
            saved=statement.saved
            and (money(statement.saved[0], decimals_of(statement.accounts[0])), statement.saved[1]),
            texts=figure_texts,
        )
    )


def write_statement(statement: Statement, folder: Path) -> list[str]:
    """The names of the files."""
    files = {
        ".html": statement_page(statement),
        ".csv": csv_text(party_rows(statement)),
        "-days.csv": csv_text(day_rows(statement)),
    }
    if statement.of_house:
        files["-transfers.csv"] = csv_text(transfer_rows(statement))
    files = {f"statement-{statement.month}{ending}": text for ending, text in files.items()}
    make_folder(folder)
    for name, text in files.items():
        write_atomically(folder / name, text)
    if not statement.of_house:
        return list(files)
    bills = f"bills-{statement.month}"
    for name in dict.fromkeys(
        party.name for each in statement.accounts for party in each.parties if party.role == "member"
    ):
        write_atomically(
            folder / bills / f"{folder_name(name)}.html",
            statement_page(statement.bill_of(name)),
            durable=False,
        )
    return [*files, *[f"{bills}/"] * bool(statement.accounts)]
