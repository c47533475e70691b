"""A month's days added up, in an account for each currency."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import ROUND_HALF_UP, Decimal
from typing import TypeVar

from clearinghouse.plan.drafting import transfers
from common.market.community import Billing
from gridpact.money.records import DayEntry, Figures, Outcome
from gridpact.money.rounding import minor_decimals, round_together

OPERATOR, TAX_OFFICE = "network operator", "tax office"
USUAL_DECIMALS = 2
_BASELINES = {
    True: "against the same meter readings with nothing shared",
    False: "as planned, against running alone",
}

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Party:
    name: str
    role: str  # "member", "operator", "tax", or "account" for what rounding leaves with the community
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
    billing: Billing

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

    @property
    def saved(self) -> tuple[float, str] | None:
        """A member's saving in the month, and its baseline in words."""
        savings = [day.saving for day in self.days if day.outcome in (Outcome.AGREED, Outcome.SETTLED)]
        known = [each for each in savings if each]
        if not known or len(known) < len(savings) or len(self.accounts) != 1:
            return None
        windows = {name for each in known for name in each.peak_costs}
        unshared, shared = (
            math.fsum(max(each.peak_costs.get(name, (0.0, 0.0))[side] for each in known) for name in windows)
            for side in (0, 1)
        )
        baselines = " or ".join(
            _BASELINES[kind] for kind in sorted({each.on_meter for each in known}, reverse=True)
        )
        return math.fsum(each.amount for each in known) + unshared - shared, baselines

    def bill_of(self, name: str) -> "Statement":
        """The part of the house's statement that one member may see."""

        def own(table: Mapping[str, _Value]) -> dict[str, _Value]:
            return {name: table[name]} if name in table else {}

        accounts = [
            Account(each.currency, parties, [transfer for transfer in each.transfers if name in transfer[:2]])
            for each in self.accounts
            if (parties := [party for party in each.parties if party.name == name])
        ]
        days = [replace(day, figures=own(day.figures), left_out=own(day.left_out)) for day in self.days]
        return replace(self, of_house=False, days=days, accounts=accounts)

    def count(self, outcome: Outcome) -> int:
        return sum(day.outcome is outcome for day in self.days)


def draw_up(
    month: str, days: Sequence[DayEntry], of_house: bool, decimals: int | None = None, direct: bool = False
) -> Statement:
    """While any day is in doubt nothing is rounded, and there are no transfers to act on."""
    sums: dict[str, dict[str, Figures]] = {}
    for day in days:
        for name, figures in day.figures.items():
            members = sums.setdefault(day.currency, {})
            members[name] = members.get(name, Figures()) + figures
    notes, accounts = [], []
    billing = next((day.billing for day in reversed(days) if day.billing), Billing())
    billing = billing.model_copy(update={"transfers": "direct"}) if direct else billing
    if len(sums) > 1:
        notes.append(f"the currency changed, so {' and '.join(sums)} are kept apart; nothing is converted")
    for currency, members in sums.items():
        parties = [Party(name, "member", figures) for name, figures in members.items()]
        total = sum(members.values(), Figures())
        if of_house and total.network_fee:
            parties.append(
                Party(_apart_from(members, OPERATOR), "operator", Figures(network_fee=-total.network_fee))
            )
        if of_house and total.vat:
            parties.append(Party(_apart_from(members, TAX_OFFICE), "tax", Figures(vat=-total.vat)))
        account = Account(currency, parties, [])
        if (of_house or billing.transfers == "account") and not any(day.outcome.in_doubt for day in days):
            places = minor_decimals(currency) if decimals is None else decimals
            if places is None:
                places = USUAL_DECIMALS
                notes.append(
                    f"ISO 4217 gives no minor unit for {currency!r}, so amounts are rounded to {places} "
                    "decimals; --decimals changes that"
                )
            if billing.transfers == "direct":
                account = _between_members(account, places)
            else:
                account = _through_account(account, places, billing.account, of_house)
        accounts.append(account)
    return Statement(month, of_house, days, accounts, notes, billing)


def _apart_from(members: Collection[str], name: str) -> str:
    """A name that no reader can take for a member's."""
    taken = {" ".join(member.casefold().split()) for member in members}
    while name.casefold() in taken:
        name += " (not a member)"
    return name


def _through_account(account: Account, decimals: int, name: str, of_house: bool) -> Account:
    """Each amount is rounded by itself, so a member's own bill has the treasurer's figure."""
    unit, name = Decimal(1).scaleb(-decimals), _apart_from([party.name for party in account.parties], name)
    rounded = {
        party.name: party.figures.amount.quantize(unit, ROUND_HALF_UP) + 0 for party in account.parties
    }
    parties = [replace(party, rounded=rounded[party.name]) for party in account.parties]
    if of_house and (left_over := sum(rounded.values(), Decimal(0))):
        parties.append(Party(name, "account", Figures(), -left_over))
    paying = [(party, name, amount) for party, amount in rounded.items() if amount > 0]
    return Account(
        account.currency,
        parties,
        paying + [(name, party, -amount) for party, amount in rounded.items() if amount < 0],
    )


def _between_members(account: Account, decimals: int) -> Account:
    units = round_together({party.name: party.figures.amount for party in account.parties}, decimals)
    return Account(
        account.currency,
        [replace(party, rounded=Decimal(units[party.name]).scaleb(-decimals)) for party in account.parties],
        [(payer, payee, Decimal(amount).scaleb(-decimals)) for payer, payee, amount in transfers(units)],
    )
