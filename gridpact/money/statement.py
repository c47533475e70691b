"""A month's days added up, in an account for each currency."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import ROUND_DOWN, ROUND_HALF_UP, Decimal
from typing import TypeVar

from clearinghouse.plan.drafting import transfers
from common.market.community import Billing
from gridpact.money.records import DayEntry, Figures, Outcome, names_by_reason
from gridpact.money.rounding import minor_decimals, round_together
from gridpact.money.unsealing import Unsealed

OPERATOR, TAX_OFFICE, UNOPENED = "network operator", "tax office", "not opened"
USUAL_DECIMALS = 2
_BASELINES = {
    True: "against the same meter readings with nothing shared",
    False: "as planned, against running alone",
}

_Value = TypeVar("_Value")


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


@dataclass(frozen=True)
class Statement:
    month: str
    of_house: bool
    days: Sequence[DayEntry]
    accounts: list[Account]
    notes: list[str]
    billing: Billing
    waits_for: Mapping[str, str] = field(default_factory=dict)  # the members whose openings it lacks, and why

    @property
    def is_incomplete(self) -> bool:
        return bool(self.in_doubt or self.waits_for)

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
            Account(
                each.currency,
                parties,
                [transfer for transfer in each.transfers if name in transfer[:2]],
                each.sealed and Figures(),
            )
            for each in self.accounts
            if (parties := [party for party in each.parties if party.name == name])
        ]
        days = [
            replace(
                day,
                figures={} if day.is_sealed else own(day.figures),
                left_out=own(day.left_out),
                bookings=(),
            )
            for day in self.days
        ]
        return replace(self, of_house=False, days=days, accounts=accounts)

    def count(self, outcome: Outcome) -> int:
        return sum(day.outcome is outcome for day in self.days)


def draw_up(
    month: str,
    days: Sequence[DayEntry],
    of_house: bool,
    decimals: int | None = None,
    direct: bool = False,
    unsealed: Unsealed | None = None,
    pay_opened: bool = False,
) -> Statement:
    """While any day or opening is in doubt nothing is rounded, and there are no transfers to act on."""
    unsealed = unsealed or Unsealed()
    waits_for = {} if pay_opened else unsealed.unopened
    is_whole = not waits_for and not any(day.outcome.in_doubt for day in days)
    sums: dict[str, dict[str, Figures]] = {}
    for day in days:
        for name, figures in day.figures.items():
            members = sums.setdefault(day.currency, {})
            members[name] = members.get(name, Figures()) + figures
    notes, accounts = [*unsealed.notes, *_notes_on(unsealed.unopened)], []
    billing = next((day.billing for day in reversed(days) if day.billing), Billing())
    billing = billing.model_copy(update={"transfers": "direct"}) if direct else billing
    billing = billing.model_copy(update={"transfers": "account"}) if unsealed.unopened else billing
    if len(sums) > 1:
        notes.append(f"the currency changed, so {' and '.join(sums)} are kept apart; nothing is converted")
    for currency, members in sums.items():
        parties = _parties(members, currency, unsealed, billing)
        total = sum((party.figures for party in parties), Figures())
        if of_house and total.network_fee:
            parties.append(
                Party(_apart_from(members, OPERATOR), "operator", Figures(network_fee=-total.network_fee))
            )
        if of_house and total.vat:
            parties.append(Party(_apart_from(members, TAX_OFFICE), "tax", Figures(vat=-total.vat)))
        account = Account(currency, parties, [], _sealed_energy(days, currency))
        if (of_house or billing.transfers == "account") and is_whole:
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
            if unsealed.unopened and currency in unsealed.rest:
                account = _from_what_is_collected(account, places, notes)
        accounts.append(account)
    return Statement(month, of_house, days, accounts, notes, billing, waits_for)


def _parties(
    members: Mapping[str, Figures], currency: str, unsealed: Unsealed, billing: Billing
) -> list[Party]:
    """The members, and whoever has the rest of a sealed month."""
    opened, rest = unsealed.opened.get(currency, {}), unsealed.rest.get(currency, Figures())
    parties = [Party(name, "member", own + opened.get(name, Figures())) for name, own in members.items()]
    if unsealed.unopened and currency in unsealed.rest:
        # Their open days go with their sealed ones, so that no part of a month is billed as the whole.
        rest = sum((party.figures for party in parties if party.name in unsealed.unopened), rest)
        parties = [party for party in parties if party.name not in unsealed.unopened]
        return [*parties, Party(_apart_from(members, UNOPENED), "unopened", rest)]
    return parties + [Party(_apart_from(members, billing.account), "account", rest)] * bool(rest.amount)


def _sealed_energy(days: Sequence[DayEntry], currency: str) -> Figures | None:
    totals = [day.total for day in days if day.is_sealed and day.currency == currency]
    total = sum(totals, Figures())
    return Figures(0, total.bought_kwh, total.sold_kwh) if totals else None


def _notes_on(unopened: Mapping[str, str]) -> list[str]:
    return [f"no amounts for {names}: {reason}" for reason, names in names_by_reason(unopened).items()]


def _from_what_is_collected(account: Account, decimals: int, notes: list[str]) -> Account:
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


def _apart_from(members: Collection[str], name: str) -> str:
    """A name that no reader can take for a member's."""
    taken = {" ".join(member.casefold().split()) for member in members}
    while name.casefold() in taken:
        name += " (not a member)"
    return name


def _through_account(account: Account, decimals: int, name: str, of_house: bool) -> Account:
    """Each amount is rounded by itself, so a member's own bill has the treasurer's figure."""
    others = [party for party in account.parties if party.role != "account"]
    own = sum((party.figures for party in account.parties if party.role == "account"), Figures())
    unit, name = Decimal(1).scaleb(-decimals), _apart_from([party.name for party in others], name)
    rounded = {party.name: party.figures.amount.quantize(unit, ROUND_HALF_UP) + 0 for party in others}
    parties = [replace(party, rounded=rounded[party.name]) for party in others]
    if of_house and ((left_over := sum(rounded.values(), Decimal(0))) or own.amount):
        parties.append(Party(name, "account", own, 0 - left_over))
    paying = [(party, name, amount) for party, amount in rounded.items() if amount > 0]
    paid = [(name, party, -amount) for party, amount in rounded.items() if amount < 0]
    return replace(account, parties=parties, transfers=paying + paid)


def _between_members(account: Account, decimals: int) -> Account:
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
