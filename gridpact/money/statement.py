"""A month's days added up, in an account for each currency."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal

from clearinghouse.drafting import transfers
from gridpact.money.records import DayEntry, Figures, Outcome
from gridpact.money.rounding import minor_decimals, round_together

OPERATOR = "network operator"
USUAL_DECIMALS = 2


@dataclass(frozen=True)
class Party:
    name: str
    role: str  # "member" or "operator"
    figures: Figures
    rounded: Decimal | None = None


@dataclass(frozen=True)
class Account:
    currency: str
    parties: list[Party]
    transfers: list[tuple[str, str, Decimal]]  # payer, payee and amount

    @property
    def total(self) -> Figures:
        return sum((party.figures for party in self.parties), Figures())


@dataclass(frozen=True)
class Statement:
    month: str
    of_house: bool
    days: Sequence[DayEntry]
    accounts: list[Account]
    notes: list[str]

    @property
    def in_doubt(self) -> list[DayEntry]:
        return [day for day in self.days if day.outcome.in_doubt]

    @property
    def title(self) -> str:
        communities = " / ".join(dict.fromkeys(day.community for day in self.days if day.community))
        if self.of_house or not communities:
            return communities or ("The clearing house" if self.of_house else "This member")
        members = dict.fromkeys(name for day in self.days for name in day.figures)
        return f"{' / '.join(members)} in {communities}"

    def count(self, outcome: Outcome) -> int:
        return sum(day.outcome is outcome for day in self.days)


def draw_up(month: str, days: Sequence[DayEntry], of_house: bool, decimals: int | None = None) -> Statement:
    """While any day is in doubt nothing is rounded, and there are no transfers to act on."""
    sums: dict[str, dict[str, Figures]] = {}
    for day in days:
        for name, figures in day.figures.items():
            members = sums.setdefault(day.currency, {})
            members[name] = members.get(name, Figures()) + figures
    notes, accounts = [], []
    if len(sums) > 1:
        notes.append(f"the currency changed, so {' and '.join(sums)} are kept apart; nothing is converted")
    for currency, members in sums.items():
        parties = [Party(name, "member", figures) for name, figures in members.items()]
        if of_house:
            fees = sum((figures.network_fee for figures in members.values()), Decimal(0))
            if fees:
                parties.append(Party(_operator_among(members), "operator", Figures(network_fee=-fees)))
        account = Account(currency, parties, [])
        if of_house and not any(day.outcome.in_doubt for day in days):
            places = minor_decimals(currency) if decimals is None else decimals
            if places is None:
                places = USUAL_DECIMALS
                notes.append(
                    f"ISO 4217 gives no minor unit for {currency!r}, so amounts are rounded to {places} "
                    "decimals; --decimals changes that"
                )
            account = _payable(account, places)
        accounts.append(account)
    return Statement(month, of_house, days, accounts, notes)


def _operator_among(members: Collection[str]) -> str:
    """A name that no reader can take for a member's."""
    taken, name = {" ".join(member.casefold().split()) for member in members}, OPERATOR
    while name in taken:
        name += " (not a member)"
    return name


def _payable(account: Account, decimals: int) -> Account:
    units = round_together({party.name: party.figures.amount for party in account.parties}, decimals)
    return Account(
        account.currency,
        [replace(party, rounded=Decimal(units[party.name]).scaleb(-decimals)) for party in account.parties],
        [(payer, payee, Decimal(amount).scaleb(-decimals)) for payer, payee, amount in transfers(units)],
    )
