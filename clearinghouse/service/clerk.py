"""The machines that settle past days, joined to the socket, the clock and the disk."""

import contextlib
import datetime as dt
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from pydantic import ValidationError

from clearinghouse.rounds.allowance import LOOKUP_BURST, LOOKUPS_PER_SECOND, PER_REQUEST, Allowance
from clearinghouse.rounds.attempt import Send
from clearinghouse.service.archive import Archive
from clearinghouse.service.transcript import Transcript
from clearinghouse.settle.machine import Action, SettlingHouse
from common.errors import GridpactError, InputError, ProtocolError
from common.market.community import Community
from common.market.gates import ONE_DAY, Clock, local_time
from common.market.slots import Vector
from common.protocol.keys import SecretKey
from common.protocol.messages import (
    SETTLING_DAYS,
    SETTLING_ROUTE,
    Call,
    Inquiry,
    Opened,
    Request,
    Settled,
    Summons,
    decode_to_house,
    encode,
)
from common.protocol.opening import Opening
from common.protocol.settlement import MeteredDay, Settlement
from common.system.files import write_atomically, write_json
from common.system.live_prices import load_live_prices
from common.system.logs import log
from common.system.openings import months_to_open, opening_file
from common.system.roster import Roster
from common.system.settlements import Settlements, corrections_end, meters_due, past_community
from common.system.transport import Delivery, HouseSocket


@dataclass
class _Entry:
    """A day that is over and is settled on meters."""

    community: Community
    root: str | None  # of its latest settlement


class Clerk:
    def __init__(
        self, archive: Archive, transcript: Transcript | None, clock: Clock, only: dt.date | None = None
    ) -> None:
        """With `only`, it settles that day now, whatever the date."""
        self._archive, self._transcript, self._clock, self._only = archive, transcript, clock, only
        self._settlements = Settlements(archive.state)
        self._messages, self._lookups = Allowance(), Allowance(LOOKUP_BURST, LOOKUPS_PER_SECOND)
        self._days: dict[str, _Entry] = {}
        self.machines: dict[str, SettlingHouse] = {}  # the open ones, and the last that was asked about
        self._reviewed: tuple[object, ...] = ()
        self._roster: Roster
        self._key: SecretKey

    def review(self, roster: Roster, key: SecretKey) -> None:
        """Take stock from the disk whenever the date, the roster or the ledger's agreements have changed."""
        today, archive = local_time(roster.community, self._clock()).date(), self._archive
        if (
            stand := (roster.text, key, today, len(archive.agreed), len(archive.missing_lines))
        ) == self._reviewed:
            return
        same_keys = stand[:2] == self._reviewed[:2]
        self._roster, self._key, self._reviewed, self._days = roster, key, stand, {}
        self._settlements = Settlements(archive.state)
        running = {
            date: machine
            for date, machine in self.machines.items()
            if same_keys
            and machine.is_open
            and machine.metered.agreement_root == archive.chain.roots.get(date)
        }
        self.machines = {}
        for date in (
            [self._only] if self._only else (today - back * ONE_DAY for back in range(1, SETTLING_DAYS + 1))
        ):
            with self._carrying_on(text := date.isoformat()):
                machine = running.get(text) or self._load(text)
                if machine:
                    latest = machine.history[-1].root if machine.history else None
                    self._days[text] = _Entry(machine.metered.community, latest)
                if machine and (machine.is_open or self._only):
                    self.machines[text] = machine

    def sift(self, deliveries: Iterable[Delivery], socket: HouseSocket) -> list[Delivery]:
        """Deal with those about settling, and return the others."""
        others = []
        for delivery in deliveries:
            if not delivery.route.startswith(SETTLING_ROUTE):
                others.append(delivery)
            elif self._messages.admits(delivery.member, time.monotonic()):
                self._hear(delivery, socket, time.monotonic())
        for date, machine in list(self.machines.items()):
            if machine.is_open and self._clock() >= meters_due(
                machine.metered.community, machine.metered.day.date
            ):
                machine.hurry(time.monotonic())
            with self._attending(date, machine):
                self._carry_out(machine, machine.tick(time.monotonic()), socket)
        return others

    def _load(self, date: str) -> SettlingHouse | None:
        ledger = self._archive.ledger
        text = ledger.community_file(date) if ledger.has(date) else ""
        if "metered" not in text or date in self._archive.missing_lines:
            return None
        community = past_community(text, "the community file in the ledger")
        if not (community.is_metered and (record := ledger.day(date))):
            return None
        day = community.day(dt.date.fromisoformat(date))
        history = self._settlements.history(date)
        for settlement in history:
            self._settlements.note(settlement)
        metered = MeteredDay(community, self._roster.community, day, record.agreement)
        lost, live_prices = self._settlements.highest_chained(date), self._live_prices(metered, history)
        month = self._month_of_corrections(metered)
        return SettlingHouse(metered, self._key, history, month, lost, live_prices=live_prices)

    def _month_of_corrections(self, metered: MeteredDay, is_under_way: bool = False) -> str | None:
        """The present one, or None once the day takes no more. One that began in time may end late."""
        community, now = metered.community, self._clock()
        is_in_time = self._only or is_under_way or now < corrections_end(community, metered.day.date)
        return f"{local_time(community, now):%Y-%m}" if is_in_time else None

    def _live_prices(self, metered: MeteredDay, history: Sequence[Settlement]) -> Vector | None:
        """Should their file be lost, a correction keeps the prices at which the day was paid before."""
        if not metered.community.is_live:
            return None
        try:
            if stored := load_live_prices(self._archive.state, metered.date):
                return stored.by_slot(metered.day)[1]
        except GridpactError as error:
            log.error(f"{error}; settling {metered.date} without that file", date=metered.date)
        if not history:
            return None
        paid = np.array(history[-1].terms.price_per_kwh)
        return np.where(paid == history[-1].terms.clearing_prices, np.nan, paid)

    def _hear(self, delivery: Delivery, socket: HouseSocket, now: float) -> None:
        name = delivery.member
        try:
            message = decode_to_house(delivery.body)
        except ProtocolError as error:
            for date, each in list(self.machines.items()):
                with self._attending(date, each):
                    self._carry_out(each, each.fault(name, error, now), socket)
            return
        if isinstance(message, Inquiry):
            socket.send(delivery.route, encode(self._summons(name, message)))
            return
        if self._transcript:
            self._transcript.heard(name, message, pool=True)
        date = message.date
        if isinstance(message, Opened):
            self._file(name, message, now)
        elif (
            date in self._days
            and date not in self.machines
            and isinstance(message, Call)
            and self._lookups.admits(name, now)
        ):
            self.machines = {other: each for other, each in self.machines.items() if each.is_open}
            with self._carrying_on(date):
                self.machines |= {date: loaded} if (loaded := self._load(date)) else {}
        if machine := self.machines.get(date):
            with self._attending(date, machine):
                self._carry_out(machine, machine.receive(name, delivery.route, message, now), socket)

    @property
    def _recent_months(self) -> set[str]:
        return months_to_open(local_time(self._roster.community, self._clock()).date())

    def _file(self, name: str, opened: Opened, now: float) -> None:
        """The statement checks it against the seals."""
        month = opened.date[:7]
        if not (self._lookups.admits(name, now) and month in self._recent_months):
            return
        try:
            opening = Opening.model_validate_json(opened.opening)
            if (opening.member, opening.month) != (name, month):
                raise GridpactError("it is for another member or month")
            write_json(opening_file(self._archive.state, month, name), opening.model_dump())
        except (ValidationError, GridpactError) as error:
            log.warning(f"cannot file the opening of {name} for {month}: {error!s:.300}", member=name)

    def _summons(self, name: str, inquiry: Inquiry) -> Summons:
        def is_needed(date: str, entry: _Entry) -> bool:
            if (machine := self.machines.get(date)) and machine.is_open:
                return machine.awaits(name)
            return name in entry.community.by_name and inquiry.roots.get(date) != entry.root

        days = {
            date: entry.community.digest
            for date, entry in self._days.items()
            if date >= inquiry.date and is_needed(date, entry)
        }
        return Summons(date=inquiry.date, days=days)

    @contextlib.contextmanager
    def _carrying_on(self, date: str) -> Iterator[None]:
        """One day's damaged file must not hold up the others, or a clearing."""
        try:
            yield
        except GridpactError as error:
            if self._only:
                raise
            log.error(f"cannot settle {date}: {error}", date=date)

    @contextlib.contextmanager
    def _attending(self, date: str, machine: SettlingHouse) -> Iterator[None]:
        was_open = machine.is_open
        # A machine can outlast the month in which it was loaded, and that month's bills must not change.
        machine.month = self._month_of_corrections(machine.metered, was_open and machine.month is not None)
        with self._carrying_on(date):
            try:
                yield
            except GridpactError:
                self.machines.pop(date)  # it may be ahead of the disk, so the next call starts from that
                raise
        if was_open and not machine.is_open and machine.failure:
            log.warning(f"{date} was not corrected: {machine.failure}", date=date)

    def _carry_out(self, machine: SettlingHouse, actions: Iterable[Action], socket: HouseSocket) -> None:
        for action in actions:
            if not isinstance(action, Send):
                self._store(machine, action)
                continue
            message = action.message
            if (
                isinstance(message, Settled)
                and message.settlement.terms.roster_digest != self._roster.community.digest
            ):
                message = message.model_copy(
                    update={"roster_file": self._settlements.roster_file(message.settlement).encode()}
                )
            elif isinstance(message, Request):
                self._messages.grant(action.member, PER_REQUEST)
            socket.send(action.route, encode(message))

    def _store(self, machine: SettlingHouse, settlement: Settlement) -> None:
        terms, date = settlement.terms, settlement.terms.date
        write_atomically(
            self._archive.state / date / "community.toml", self._archive.ledger.community_file(date)
        )
        self._settlements.store(settlement, self._roster.text)
        self._days[date].root = settlement.root
        for name, reason in machine.left_out.items():
            log.warning(f"{date} is settled without the meter of {name}: {reason}", date=date, member=name)
        log.info(f"{date}: {describe(settlement)}", date=date, revision=terms.revision)

    def machine_of_the_day(self) -> SettlingHouse:
        if not self.machines:
            raise InputError(
                f"there is nothing to settle on {self._only}: it must first be "
                "cleared with this state folder, "
                'under market.settlement = "metered"'
            )
        return self.machines[str(self._only)]


def describe(settlement: Settlement) -> str:
    terms = settlement.terms
    count = len(terms.line_hashes) + len(terms.sealed.absent if terms.sealed else ())
    how = f"on the meters of {len(terms.members)} of {count} members" if terms.members else "as firm trades"
    return f"settled {how}, revision {terms.revision}"
