"""A month's days added up, in an account for each currency."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

from common.market.community import Billing
from gridpact.money.accounts import (
    Account,
    Party,
    apart_from,
    between_members,
    from_what_is_collected,
    through_account,
)
from gridpact.money.records import DayEntry, Figures, Outcome, names_by_reason
from gridpact.money.rounding import minor_decimals
from gridpact.money.unsealing import Unsealed

OPERATOR, TAX_OFFICE, UNOPENED = "network operator", "tax office", "not opened"
USUAL_DECIMALS = 2
_BASELINES = {
    True: "against the same meter readings with nothing shared",
    False: "as planned, against running alone",
}

_Value = TypeVar("_Value")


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
                Party(apart_from(members, OPERATOR), "operator", Figures(network_fee=-total.network_fee))
            )
        if of_house and total.vat:
            parties.append(Party(apart_from(members, TAX_OFFICE), "tax", Figures(vat=-total.vat)))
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
                account = between_members(account, places)
            else:
                account = through_account(account, places, billing.account, of_house)
            if unsealed.unopened and currency in unsealed.rest:
                account = from_what_is_collected(account, places, notes)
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
        return [*parties, Party(apart_from(members, UNOPENED), "unopened", rest)]
    return parties + [Party(apart_from(members, billing.account), "account", rest)] * bool(rest.amount)


def _sealed_energy(days: Sequence[DayEntry], currency: str) -> Figures | None:
    totals = [day.total for day in days if day.is_sealed and day.currency == currency]
    total = sum(totals, Figures())
    return Figures(0, total.bought_kwh, total.sold_kwh) if totals else None


def _notes_on(unopened: Mapping[str, str]) -> list[str]:
    return [f"no amounts for {names}: {reason}" for reason, names in names_by_reason(unopened).items()]
