"""A statement or a bill on the terminal."""

from gridpact.money.accounts import Account
from gridpact.money.records import Outcome, dates_of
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
from gridpact.report.terminal import USUAL_COLUMNS, money, print_table, print_text


def print_statement(statement: Statement) -> None:
    print_text(f"{statement.title}, {statement.month}{': INCOMPLETE' if statement.is_incomplete else ''}")
    for account in statement.accounts:
        (_print_account if statement.of_house else _print_bill)(statement, account)
    if saved := statement.saved:
        print_text(
            f"\nSaved: {money(saved[0], decimals_of(statement.accounts[0]))} "
            f"{statement.accounts[0].currency}, {saved[1]}."
        )
    settled, days = statement.count(Outcome.SETTLED), len(dates_of(statement.month))
    done = f"{'Settled' if settled else 'Agreed'} and verified: {settled + statement.count(Outcome.AGREED)}"
    print(f"\n{done} of {days} days.")
    for dates, day in spells(statement):
        if remark := remark_on(day):
            print_text(f"  {dates}, {OUTCOME_WORDS[day.outcome]}: {remark}")


def _print_account(statement: Statement, account: Account) -> None:
    print_text(f"\nIn {account.currency}. A positive amount is paid, and a negative one received.\n")
    header, rows, footer = account_table(account)
    kept = [0, *(() if account.sealed else (2, 3)), 4, 5, len(header) - 1]  # the page has the rest
    print_table(
        [header[at] for at in kept],
        ([row[at] for at in kept] for row in rows),
        [footer[at] for at in kept],
        USUAL_COLUMNS,
    )
    if account.transfers:
        print(f"\nThese transfers settle {account.whom_transfers_settle}:")
    for payer, payee, amount in account.transfers:
        print_text(f"  {payer} pays {payee} {shown(amount)} {account.currency}")


def _print_bill(statement: Statement, account: Account) -> None:
    demands = [
        f"{verb} {amount} {account.currency}{' ' * rest[0].isalpha()}{rest.removesuffix('.')}."
        for verb, amount, rest in demands_on(statement, account)
    ]
    for text in demands or ["Nothing to pay."] * (not statement.is_incomplete):
        print_text(f"\n{text}")
    if statement.billing.details and account.transfers and statement.billing.transfers == "account":
        print_text(statement.billing.details)
    taken, given, *_ = figure_texts(account.total)
    print_text(f"\nTaken from members: {taken} kWh. Given to members: {given} kWh.\n")
    *items, total = bill_items(account)
    print_table(["", account.currency], items, total, USUAL_COLUMNS)
