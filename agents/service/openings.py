"""Opening a month: the only amounts of a sealed member that leave its machine by themselves."""

import contextlib
import datetime as dt
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

from agents.service.meter_folder import MeterFolder
from common.errors import GridpactError
from common.protocol.amounts import Money
from common.protocol.commitments import scalar_of, scalar_text
from common.protocol.messages import Opened
from common.protocol.opening import Booking, OpenedSum, Opening, booking_of
from common.protocol.seals import seal_money
from common.protocol.settlement import MeteredDay, Settlement
from common.system.files import DAY_FOLDERS, read_bytes, write_json
from common.system.logs import log
from common.system.openings import months_to_open, opening_file
from common.system.settlements import Settlements, booked_in, load_record

# A house whose clock is behind has yet to summon the month's last day, which is settled even without a plan.
_CLOCK_MARGIN = dt.timedelta(hours=1)


@dataclass(frozen=True)
class _Part:
    """What one record adds to a member's month."""

    date: str
    currency: str
    booking: Booking
    money: Money
    blinding: int


def open_month(state: Path, name: str, month: str) -> tuple[Opening, int]:
    """And the number of days in it. Raises while one of them is in doubt."""
    parts = list(_parts(state, name, month))
    sums: dict[str, tuple[Money, int]] = {}
    for part in parts:
        (money, blinding), sign = sums.get(part.currency, (Money(), 0)), part.booking.sign
        sums[part.currency] = money.plus(part.money, sign), blinding + sign * part.blinding
    opening = Opening(
        member=name,
        month=month,
        sums={
            currency: OpenedSum(**money._asdict(), blinding=scalar_text(blinding))
            for currency, (money, blinding) in sums.items()
        },
        late_seals={
            part.booking.root: seal_money(part.money, part.blinding)
            for part in parts
            if name in part.booking.absent
        },
    )
    return opening, len({part.date for part in parts})


def _parts(state: Path, name: str, month: str) -> Iterator[_Part]:
    settlements = Settlements(state)
    for path in sorted(state.glob(DAY_FOLDERS)):
        date, folder = path.name, MeterFolder(path, name)
        if date[:7] > month or (date[:7] < month and len(settlements.paths(date)) < 2):
            continue
        if not ((community := folder.community()) and community.is_sealed):
            continue
        try:
            day = folder.metered_day(community, community)
        except GridpactError as error:
            raise GridpactError(f"{date}: {error}") from None
        now, before = booked_in(settlements.history(date), month)
        if community.is_metered and now is None and day.agreement:
            raise GridpactError(f"{date} is not settled on its meters yet")
        if now is None or now is not before:
            yield from _part(day, name, now, 1)
            yield from _part(day, name, before, -1) if before else ()


def _part(day: MeteredDay, name: str, settlement: Settlement | None, sign: int) -> Iterator[_Part]:
    booking = booking_of(day, settlement, sign)
    if booking is None or (name not in booking.seals and name not in booking.absent):
        return
    own = _own_line(day, name, settlement if settlement and settlement.root == booking.root else None)
    if own is None or booking.seals.get(name) not in (None, seal_money(*own)):
        raise GridpactError(
            f"{day.date}: this member's line is lost or damaged; restore the day from a backup"
        )
    yield _Part(day.date, day.community.currency, booking, *own)


def _own_line(day: MeteredDay, name: str, settlement: Settlement | None) -> tuple[Money, int] | None:
    """Its money and the blinding of that: in the settlement, or else in the agreement."""
    contract, due = day.contract(name), settlement.lines.get(name) if settlement else None
    if due and due.blindings:
        return due.owed.money, scalar_of(due.blindings.money)
    if not (contract and contract.blindings):
        return None
    if settlement is None:
        owed = contract.owed(day.rates, day.day_ahead_prices, day.day.slot_hours)
        return owed.money, scalar_of(contract.blindings.money)
    sealed = settlement.terms.sealed
    return (due.owed.money, contract.blindings.closing(sealed.view)) if due and sealed else None


class Opener:
    """It opens each month when that is over and settled, and never to a second sum: that would show a day."""

    def __init__(self, state: Path, name: str) -> None:
        self._state, self._name = state, name
        self._sent: dict[str, tuple[int, bytes]] = {}  # by month, the connection and what was sent on it
        self._reviewed: set[str] = set()  # the months in which nothing has happened since
        self._said: set[str] = set()

    def due(self, now: dt.datetime, summoned: Collection[str], connection: int) -> Iterator[Opened]:
        """`summoned` are the days that the house still has business with. Each connection gets all."""
        recent = months_to_open((now - _CLOCK_MARGIN).date())
        quiet = {month for month in recent if all(day[:7] > month for day in summoned)}
        self._sent = {month: sent for month, sent in self._sent.items() if month in recent}
        self._reviewed &= quiet
        for month in sorted(recent):
            path = opening_file(self._state, month, self._name)
            with self._carrying_on(month):
                if month in quiet - self._reviewed:
                    self._review(month, path)
            with self._carrying_on(month):
                if path.exists() and self._sent.get(month) != (sent := (connection, read_bytes(path))):
                    self._sent[month] = sent
                    yield Opened(date=f"{month}-01", opening=sent[1])

    def _review(self, month: str, path: Path) -> None:
        opening, days = open_month(self._state, self._name, month)
        self._reviewed.add(month)
        earlier = load_record(Opening, path) if path.exists() else None
        if not days or opening == earlier:
            return
        by_hand = f"`gridpact open --month {month}` opens it all the same"
        if earlier and earlier.money != opening.money:
            raise GridpactError(f"its sum has changed since it was first opened; {by_hand}")
        if days == 1 and not earlier:
            raise GridpactError(f"its sum would be that of a single day; {by_hand}")
        write_json(path, opening.model_dump())
        log.info(f"opened this member's money for {month}, summed over {days} days, to the house")

    @contextlib.contextmanager
    def _carrying_on(self, month: str) -> Iterator[None]:
        try:
            yield
        except GridpactError as error:
            if (text := f"{month} is not opened: {error}") not in self._said:
                self._said.add(text)
                log.warning(text)
