"""The parties to a month in one currency, their rounded amounts, and who pays whom."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from decimal import ROUND_DOWN, ROUND_HALF_UP, Decimal

from clearinghouse.plan.drafting import transfers
from gridpact.money.records import Figures
from gridpact.money.rounding import round_together


@dataclass(frozen=True)
class Party:
    name: str
    # "member", "operator", "tax", "account" for what rounding leaves with the community, or "unopened" for
    # all members of a sealed pool whose own amounts the house lacks
    role: str
    figures: Figures
    rounded: Decimal | None = None


@dataclass(frozen=True)
class Account:
    currency: str
    parties: list[Party]
    transfers: list[tuple[str, str, Decimal]]  # payer, payee and amount
    sealed: Figures | None = None  # the energy of sealed days, which the house has only in total

    @property
    def total(self) -> Figures:
        return sum((party.figures for party in self.parties), self.sealed or Figures())

    @property
    def whom_transfers_settle(self) -> str:
        return (
            "those who have opened" if any(each.role == "unopened" for each in self.parties) else "everyone"
        )


def from_what_is_collected(account: Account, decimals: int, notes: list[str]) -> Account:
    """Nothing moves for those who have not opened. If they owe money, all who are paid get that much less."""
    (unopened,) = (party for party in account.parties if party.role == "unopened")
    paid = {party.name for party in account.parties if party.role not in ("unopened", "account")}
    coming = [each for each in account.transfers if each[0] in paid]
    going = [each for each in account.transfers if each[1] in paid]
    collected, owed = (sum((amount for *_, amount in each), Decimal(0)) for each in (coming, going))
    if unopened.figures.amount > 0 and collected < owed:
        unit = Decimal(1).scaleb(-decimals)
        cut = (
            (payer, payee, (amount * collected / owed).quantize(unit, ROUND_DOWN))
            for payer, payee, amount in going
        )
        going = [each for each in cut if each[2]]
        notes.append(
            f"only {collected} of the {owed} {account.currency} that the account owes is collected, "
            "so each payment from it is cut in proportion; a later statement lists the whole amounts again"
        )
    return replace(account, transfers=coming + going)


def apart_from(members: Collection[str], name: str) -> str:
    """A name that no reader can take for a member's."""
    taken = {" ".join(member.casefold().split()) for member in members}
    while name.casefold() in taken:
        name += " (not a member)"
    return name


def through_account(account: Account, decimals: int, name: str, of_house: bool) -> Account:
    """Each amount is rounded by itself, so a member's own bill has the treasurer's figure."""
    others = [party for party in account.parties if party.role != "account"]
    own = sum((party.figures for party in account.parties if party.role == "account"), Figures())
    unit, name = Decimal(1).scaleb(-decimals), apart_from([party.name for party in others], name)
    rounded = {party.name: party.figures.amount.quantize(unit, ROUND_HALF_UP) + 0 for party in others}
    parties = [replace(party, rounded=rounded[party.name]) for party in others]
    if of_house and ((left_over := sum(rounded.values(), Decimal(0))) or own.amount):
        parties.append(Party(name, "account", own, 0 - left_over))
    paying = [(party, name, amount) for party, amount in rounded.items() if amount > 0]
    paid = [(name, party, -amount) for party, amount in rounded.items() if amount < 0]
    return replace(account, parties=parties, transfers=paying + paid)


def between_members(account: Account, decimals: int) -> Account:
    units = round_together({party.name: party.figures.amount for party in account.parties}, decimals)
    return replace(
        account,
        parties=[
            replace(party, rounded=Decimal(units[party.name]).scaleb(-decimals)) for party in account.parties
        ],
        transfers=[
            (payer, payee, Decimal(amount).scaleb(-decimals)) for payer, payee, amount in transfers(units)
        ],
    )
