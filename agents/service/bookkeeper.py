"""The machines that settle past days, joined to a socket of their own, the clock and the disk."""

import contextlib
import datetime as dt
import math
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

import zmq

from agents.service.chores import Chores
from agents.service.meter_folder import MeterFolder, MeterSource
from agents.service.openings import Opener
from agents.settle.heard import unheard_prices
from agents.settle.machine import Action, Keep, SettlingAgent, Stance
from agents.site.file import SiteSource
from common.errors import GridpactError, InputError, ProtocolError
from common.market.gates import ONE_DAY, Clock, local_time
from common.protocol.keys import SecretKey
from common.protocol.messages import (
    SETTLING_DAYS,
    SETTLING_ROUTE,
    Inquiry,
    Summons,
    bounds_of,
    decode_to_agent,
    encode,
)
from common.protocol.settlement import Due, MeteredDay, Settlement
from common.system.files import write_atomically
from common.system.live_prices import load_live_prices
from common.system.logs import log
from common.system.roster import Roster
from common.system.service import stamps
from common.system.settlements import Settlements, corrections_end, meters_due
from common.system.transport import AgentSocket

_SLOWEST_INQUIRY_SECONDS, _INQUIRIES_A_WAIT = 15.0, 6  # so that a summons is heard well within join_seconds
# Between requests for a correction that came to nothing. Each calls the whole community together.
_PAUSE_SECONDS = 10.0, 6 * 3600.0
_REPLY_MS = 100  # in the rounds, how long to wait for the next request before going back to other work


class Bookkeeper(contextlib.AbstractContextManager["Bookkeeper"]):
    """It asks the house which days need this member, asks for corrections, and opens sealed months."""

    def __init__(
        self, state: Path, name: str, site: Path | SiteSource, roster: Roster, key: SecretKey, clock: Clock
    ) -> None:
        self._state = state
        self._name = name
        self._site = site
        self._roster = roster
        self._key = key
        self._clock = clock
        self._settlements, self._context = Settlements(state), zmq.Context()
        self._socket: AgentSocket | None = None
        self._machines: dict[dt.date, SettlingAgent] = {}
        self._roots: dict[str, str] = {}  # by date, of the latest settlement held
        self._to_check: set[dt.date] = set()  # for new readings
        self._requests = Chores(*_PAUSE_SECONDS)
        self._said: dict[dt.date, set[str]] = {}
        self._stamps: list[object] = []
        self._inquire_at = -math.inf
        self._opener = Opener(state, name)
        self._is_needed = roster.community.is_metered or roster.community.is_sealed
        for date in self._recent_days():
            with self._carrying_on(date):
                community = self._folder(date).community()
                self._is_needed |= bool(community and (community.is_metered or community.is_sealed))
                if held := self._settlements.latest(date.isoformat()):
                    self._settlements.note(held)
                    self._roots[date.isoformat()] = held.root

    def step(self) -> None:
        if not self._is_needed:
            return
        self._listen()
        if time.monotonic() >= self._inquire_at and self._connection.connected:
            self._inquire()
        if self._to_check:
            self._to_check.remove(date := max(self._to_check))  # one a step, as the gate may be waiting
            self._attend(date, unasked=True)
        elif due := self._requests.due():
            self._requests.postpone(due)
            self._attend(due)
        self._tick()

    def settle_now(self, date: dt.date, patience_seconds: float | None) -> SettlingAgent:
        """One day, with the readings that there are. Returns its machine, once that is done."""
        machine = self._machines[date] = self._new_machine(date, None, patience_seconds, may_wait=False)
        while not machine.done:
            self._connection.socket.poll(_REPLY_MS)
            self._listen(only=date)
            self._carry_out(date, machine.tick(time.monotonic(), self._connection.trouble))
        return machine

    @property
    def _connection(self) -> AgentSocket:
        if self._socket is None:
            house, bounds = self._roster.community.key_of(None), bounds_of(self._roster.community)
            self._socket = AgentSocket(
                self._context, self._roster.address, self._key, house, SETTLING_ROUTE, bounds
            )
        return self._socket

    @property
    def _now(self) -> dt.datetime:
        return local_time(self._roster.community, self._clock())

    def _recent_days(self) -> list[dt.date]:
        today = self._now.date()
        return [today - back * ONE_DAY for back in range(SETTLING_DAYS, 0, -1)]

    def _folder(self, date: dt.date) -> MeterFolder:
        return MeterFolder(self._state / date.isoformat(), self._name)

    def _listen(self, only: dt.date | None = None) -> None:
        socket, until = self._connection, time.monotonic() + 1.0
        socket.watch()
        while time.monotonic() < until and socket.socket.poll(
            _REPLY_MS * any(each.is_answering for each in self._machines.values())
        ):
            try:
                message = decode_to_agent(socket.receive() or b"", socket.bounds)
            except ProtocolError as error:
                log.warning(f"the house sent {error}")
                continue
            if isinstance(message, Summons) and not only:
                # A day that is not over by this machine's clock is summoned again.
                for date in (each for each in self._recent_days() if each.isoformat() in message.days):
                    self._attend(date, message.days[date.isoformat()])
                busy = [*message.days, *map(str, self._machines)]
                for opened in self._opener.due(self._now, busy, socket.connections):
                    socket.send(encode(opened))
            for date, machine in list(self._machines.items()):
                with contextlib.nullcontext() if only else self._carrying_on(date):
                    self._carry_out(
                        date,
                        [] if isinstance(message, Summons) else machine.receive(message, time.monotonic()),
                    )

    def _inquire(self) -> None:
        join_seconds, recent = self._roster.community.market.join_seconds, self._recent_days()
        self._inquire_at = time.monotonic() + min(_SLOWEST_INQUIRY_SECONDS, join_seconds / _INQUIRIES_A_WAIT)
        self._roots = {
            text: self._roots[text] for date in recent if (text := date.isoformat()) in self._roots
        }
        self._said = {date: said for date, said in self._said.items() if date >= recent[0]}
        self._connection.send(encode(Inquiry(date=recent[0].isoformat(), roots=self._roots)))
        for date, machine in list(self._machines.items()):
            if machine.stance.wait:
                self._attend(date, machine.metered.community.digest)
        files = [self._site] if isinstance(self._site, Path) else []
        with contextlib.suppress(InputError):
            files += MeterSource.read(self._site, self._state).files
        if not self._to_check and (now := stamps(files)) != self._stamps:
            self._stamps, self._to_check = now, set(map(dt.date.fromisoformat, self._roots))

    def _attend(self, date: dt.date, digest: str | None = None, *, unasked: bool = False) -> None:
        """Start a day's machine if the house has summoned it under that digest, or this member has news."""
        running = self._machines.get(date)
        if running and not (running.stance.wait and digest):
            return
        with self._carrying_on(date):
            machine = self._new_machine(date, digest)
            if not digest and not (
                machine.has_news and self._clock() < corrections_end(machine.metered.community, date)
            ):
                self._requests.drop(date)
            elif unasked:
                if date not in self._requests:
                    self._requests.add(date)
            elif not (running and running.stance == machine.stance):
                self._machines[date] = machine

    def _new_machine(
        self,
        date: dt.date,
        digest: str | None,
        patience_seconds: float | None = None,
        *,
        may_wait: bool = True,
    ) -> SettlingAgent:
        folder, held, notes = self._folder(date), self._settlements.latest(date.isoformat()), list[str]()
        metered, readings, least = self._metered_day(folder, digest), None, None
        try:
            source = MeterSource.read(self._site, self._state)
            readings, least = folder.readings(source, metered, held, notes), source.min_group_size
            may_wait = may_wait and not source.is_final(metered.day)
        except InputError as error:
            notes += error.problems
        wait = (
            may_wait
            and not held
            and self._clock() < meters_due(metered.community, date)
            and not (readings and readings.are_whole)
        )
        if wait:
            readings, notes = None, [f"waiting for the meter's readings: {notes[0]}"] if notes else []
        if readings and folder.keep(readings) and held:
            self._requests.add(date)  # new readings need not sit out an earlier request's pause
        elif readings and held:
            notes = []
        for note in notes:
            self._say(date, note)
        return SettlingAgent(
            metered,
            Stance(self._name, readings, wait, least),
            self._key,
            held,
            time.monotonic(),
            patience_seconds,
            sealed_lines=folder.sealed_lines(),
        )

    def _metered_day(self, folder: MeterFolder, digest: str | None) -> MeteredDay:
        community, today = folder.community(), self._roster.community
        is_open = not (folder.path / "agreement.json").exists() and not (folder.path / "signed.json").exists()
        if (
            is_open
            and (community is None or digest == today.digest != community.digest)
            and digest in (None, today.digest)
            and today.is_metered
        ):
            write_atomically(folder.path / "community.toml", self._roster.text)
            community = today
        if community is None or digest not in (None, community.digest):
            raise InputError(f"{folder.path} lacks the community file of that day; copy the house's there")
        if not community.is_metered:
            raise InputError(f'{folder.path.name} was not cleared under market.settlement = "metered"')
        community.member(self._name)
        return folder.metered_day(community, today)

    def _tick(self) -> None:
        for date, machine in list(self._machines.items()):
            with self._carrying_on(date):
                self._carry_out(date, machine.tick(time.monotonic(), self._connection.trouble))
            if machine.done and date in self._machines:
                del self._machines[date]
                if machine.trouble:
                    self._say(date, f"not settled on this member's readings: {machine.trouble}")
                if machine.held:
                    self._to_check.add(date)  # the files may have changed meanwhile

    def _carry_out(self, date: dt.date, actions: Iterable[Action]) -> None:
        for action in actions:
            if isinstance(action, Keep):
                terms = action.settlement.terms
                self._settlements.store(action.settlement, action.roster_file or self._roster.text)
                self._roots[terms.date] = action.settlement.root
                log.info(
                    f"{terms.date}: {describe(action.settlement, self._name)}",
                    date=terms.date,
                    revision=terms.revision,
                )
                self._check_live_prices(action.settlement)
            elif isinstance(action, Due):
                self._folder(date).keep_line(action)
            else:
                self._connection.send(encode(action))

    def _check_live_prices(self, settlement: Settlement) -> None:
        """It only warns: a member that refused to sign would be settled as absent, at the same prices."""
        terms, date = settlement.terms, dt.date.fromisoformat(settlement.terms.date)
        if terms.meter_price_per_kwh is None or not (heard := load_live_prices(self._state, terms.date)):
            return
        if (community := self._folder(date).community()) and (
            complaint := unheard_prices(community, terms, heard)
        ):
            self._say(date, complaint)

    def _say(self, date: dt.date, text: str) -> None:
        if text not in (said := self._said.setdefault(date, set())):
            said.add(text)
            log.warning(f"{date}: {text}", date=date.isoformat())

    @contextlib.contextmanager
    def _carrying_on(self, date: dt.date) -> Iterator[None]:
        try:
            yield
        except GridpactError as error:
            self._machines.pop(date, None)  # it may be ahead of the disk
            self._say(date, f"cannot settle: {error}")

    def __exit__(self, *_: object) -> None:
        if self._socket:
            self._socket.close()
        self._context.term()


def describe(settlement: Settlement, name: str) -> str:
    terms, line = settlement.terms, settlement.lines[name]
    amount = line.payment + line.network_fee + line.vat
    how = "on its meter" if line.readings else "without its meter" if terms.members else "as firm trades"
    return (
        f"settled {how}, revision {terms.revision}: {name} took {line.taken_kwh:,.1f} kWh, "
        f"gave {line.given_kwh:,.1f} kWh, "
        f"and {'receives' if amount < 0 else 'pays'} {abs(amount):,.2f} {terms.currency}"
    )
