"""The treasurer's side of a sealed month: each member's opening, held against the seals in the ledger."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from common.errors import GridpactError, InputError
from common.protocol.amounts import Money
from common.protocol.commitments import scalar_of, total
from common.protocol.opening import Booking, Opening
from common.protocol.seals import seal_money
from common.system.openings import opening_file
from common.system.settlements import load_record
from gridpact.money.records import DayEntry, Figures

NOT_OPENED = "it has not opened the month"


@dataclass(frozen=True)
class Unsealed:
    """What the house can tell of a month's sealed days. Tables are by currency."""

    opened: dict[str, dict[str, Figures]] = field(default_factory=dict)
    rest: dict[str, Figures] = field(default_factory=dict)  # what the opened amounts leave of the totals
    unopened: dict[str, str] = field(default_factory=dict)  # the members that it belongs to, and why
    notes: list[str] = field(default_factory=list)


def unseal(state: Path, month: str, days: Sequence[DayEntry], handed_in: Sequence[Path] = ()) -> Unsealed:
    """A file that was handed in takes the place of what the member's agent sent."""
    bookings = [(day, booking) for day in days for booking in day.bookings]
    names = list(dict.fromkeys(name for _, each in bookings for name in (*each.seals, *each.absent)))
    given = {opening.member: opening for opening in (_handed_in(path, month, names) for path in handed_in)}
    openings, unopened = {}, {}
    for name in names:
        try:
            openings[name] = _verified(name, given.get(name) or _sent(state, month, name), bookings)
        except GridpactError as error:
            unopened[name] = str(error)
    disputed = _beyond_limits(openings, bookings) | _unbalanced(openings, bookings)
    opened: dict[str, dict[str, Figures]] = {day.currency: {} for day, _ in bookings}
    left = dict.fromkeys(opened, Money())
    for day, booking in bookings:
        left[day.currency] = left[day.currency].plus(booking.totals.money, booking.sign)
    for name in openings.keys() - disputed.keys():
        for currency, each in openings[name].sums.items():
            opened[currency][name], left[currency] = (
                Figures.of(each.money),
                left[currency].plus(each.money, -1),
            )
    rest = {currency: Figures.of(money) for currency, money in left.items()}
    if len(unopened) != 1 or disputed:
        return Unsealed(opened, rest, unopened | disputed)
    ((name, reason),) = unopened.items()
    own = {day.currency for day, each in bookings if name in each.seals or name in each.absent}
    for currency in own:
        opened[currency][name] = rest.pop(currency)
    return Unsealed(
        opened, rest, notes=[f"the amounts of {name} are what the others' leave of the totals: {reason}"]
    )


def _handed_in(path: Path, month: str, names: Sequence[str]) -> Opening:
    opening = load_record(Opening, path, InputError)
    if opening.month != month:
        raise InputError(f"{path} opens {opening.month}, and the statement is for {month}")
    if opening.member not in names:
        raise InputError(f"{path} is the opening of {opening.member!r}, who has no sealed day in {month}")
    return opening


def _sent(state: Path, month: str, name: str) -> Opening:
    if not (path := opening_file(state, month, name)).exists():
        raise GridpactError(NOT_OPENED)
    return load_record(Opening, path)


def _verified(name: str, opening: Opening, bookings: Sequence[tuple[DayEntry, Booking]]) -> Opening:
    points: dict[str, dict[int, list[str]]] = {}
    for day, each in bookings:
        if name in each.seals or name in each.absent:
            point = each.seals.get(name) or opening.late_seals.get(each.root)
            if point is None:
                raise GridpactError(f"its opening lacks {day.date}")
            points.setdefault(day.currency, {1: [], -1: []})[each.sign].append(point)
    sealed = {currency: total(tuple(signed[1]), tuple(signed[-1])) for currency, signed in points.items()}
    if sealed != {
        currency: seal_money(own.money, scalar_of(own.blinding)) for currency, own in opening.sums.items()
    }:
        raise GridpactError(
            "its opening is not the sum of its seals, as when it was made before the last day"
        )
    return opening


def _beyond_limits(
    openings: Mapping[str, Opening], bookings: Sequence[tuple[DayEntry, Booking]]
) -> dict[str, str]:
    """A commitment proves no range, so two members could have sealed huge amounts that cancel."""
    limits: dict[str, float] = {}
    for day, _ in bookings:
        limits[day.currency] = limits.get(day.currency, 0.0) + day.most_money
    return {
        name: f"its amounts are over the {limits[currency]:,.0f} {currency} that the trade limits allow"
        for name, opening in openings.items()
        for currency, own in opening.sums.items()
        if Figures.of(own.money).largest_part > limits[currency]
    }


def _unbalanced(
    openings: Mapping[str, Opening], bookings: Sequence[tuple[DayEntry, Booking]]
) -> dict[str, str]:
    """The members that were absent from a settlement, where their late seals do not complete its others."""
    faults: dict[str, str] = {}
    for day, each in bookings:
        if each.absent and openings.keys() >= set(each.absent):
            points = (*each.seals.values(), *(openings[name].late_seals[each.root] for name in each.absent))
            # Several absent members round their payments apart, and each can leave half a tick over.
            slack = len(each.absent) // 2 + (len(each.absent) > 1)
            allowed = (
                each.totals.money._replace(payment=left) for left in sorted(range(-slack, slack + 1), key=abs)
            )
            if all(total(points) != seal_money(money) for money in allowed):
                reason = (
                    f"it was absent from the settlement of {day.date}, whose lines do not add up with its own"
                )
                faults |= dict.fromkeys(each.absent, reason)
    return faults
