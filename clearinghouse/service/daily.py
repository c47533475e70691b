"""`gridpact house` without --date: tomorrow is cleared at each gate, beside the live market and settling."""

import contextlib
import datetime as dt
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import groupby

from clearinghouse.plan.machine import HouseMachine
from clearinghouse.plan.record import DayRecord
from clearinghouse.service.archive import Archive, is_decided
from clearinghouse.service.clerk import Clerk
from clearinghouse.service.desk import Desk
from clearinghouse.service.ledger import Ledger
from clearinghouse.service.monitor import Monitor
from clearinghouse.service.one_day import HouseOptions, announce
from clearinghouse.service.reception import GUEST, Reception
from clearinghouse.service.registrar import Registrar
from clearinghouse.service.shell import HouseRun
from clearinghouse.service.ticker import Ticker
from clearinghouse.service.transcript import Transcript
from common.errors import GridpactError, InputError
from common.market.gates import ONE_DAY, Clock, begins, gate, next_date
from common.protocol.keys import PublicKey, SecretKey
from common.protocol.live import LIVE_ROUTE
from common.protocol.membership import ROSTER_ROUTE
from common.protocol.messages import SETTLING_ROUTE, encode, largest_to_house
from common.system.files import exclusive
from common.system.logs import log
from common.system.roster import Roster
from common.system.service import Settings, days_owed, gate_text
from common.system.settlements import past_community
from common.system.transport import Delivery

DEFAULT_STATUS = "127.0.0.1:8321"
_TURN_SECONDS = 0.25
_RETRY_SECONDS = 5.0  # after a failure of the house's own, such as a full disk


class _Listener:
    """The socket, which follows the roster, the house's address and its key."""

    def __init__(self, options: HouseOptions, settings: Settings) -> None:
        self._options, self._current = options, (settings.roster, settings.key)
        self._callers: Mapping[str, PublicKey] = settings.settling.keys
        self.intercept: Callable[[Delivery], bool] = lambda _: False
        self._open(settings.roster, settings.key)

    def admit(self, callers: Mapping[str, PublicKey]) -> None:
        self._callers = callers
        self.socket.admit(callers)

    def adopt(self, roster: Roster, key: SecretKey) -> None:
        self._options.check_key(roster, key)
        before, address = self._current, self._options.address
        fits = largest_to_house(roster.community) <= self.socket.largest_bytes
        if fits and (address(roster), key) == (address(before[0]), before[1]):
            self._current = roster, key
            return
        self.close()
        try:
            self._open(roster, key)
        except GridpactError:
            self._open(*before)
            raise

    def _open(self, roster: Roster, key: SecretKey) -> None:
        self.socket = self._options.listen(roster, key)
        self.socket.admit(self._callers)
        self.socket.intercept = lambda delivery: self.intercept(delivery)
        self._current = roster, key
        log.info(f"listening on {self.socket.address}")

    def close(self) -> None:
        self.socket.close()


@dataclass
class _House:
    _settings: Settings
    _listener: _Listener
    _desk: Desk
    _clerk: Clerk
    _ticker: Ticker
    _registrar: Registrar
    _reception: Reception
    _monitor: Monitor
    _transcript: Transcript | None
    _clock: Clock
    _tomorrow: dt.date | None = None
    _decided: bool = False
    _promised: str = ""
    _shown_at: float = -math.inf

    def run(self) -> None:
        self._listener.intercept = self._intercept
        while True:
            try:
                self._turn()
            except InputError:
                raise
            except GridpactError as error:
                # Going on from the ledger is what a restart would do.
                log.error(f"{error}; trying again in {_RETRY_SECONDS:g} s")
                self._monitor.board.report_failure()
                self._tomorrow = None
                time.sleep(_RETRY_SECONDS)

    def _turn(self) -> None:
        self._settings.refresh(self._listener.adopt)
        self._monitor.stale_files = self._settings.stale
        roster, now, archive = self._settings.roster, self._clock(), self._desk.archive
        self._desk.community, self._desk.key = roster.community, self._settings.key
        self._ticker.follow(roster.community)
        date = next_date(roster.community, now)
        if date != self._tomorrow:
            archive.reconcile()
            owed = days_owed(archive.state, date)
            for text, days in groupby(owed, lambda day: self._settings.timeline.on(day).text):
                archive.close_missed(days, text)
            self._registrar.review()
            self._tomorrow, self._decided = date, is_decided(archive.ledger.day(date.isoformat()))
        self._clerk.review(self._settings.settling, self._settings.key)
        self._reception.refresh()
        if self._decided or date.isoformat() in archive.agreed:
            self._wait_for(date + ONE_DAY)
        elif now < gate(roster.community, date):
            self._wait_for(date)
        else:
            record = self._clear(roster, date)
            self._decided = True
            try:
                announce(record, archive.state / date.isoformat())
            except GridpactError as error:
                log.warning(f"{date}: {error}", date=date.isoformat())

    def _intercept(self, delivery: Delivery) -> bool:
        """Answer on the roster's connection, and keep all who are off the roster out of the markets."""
        name, route, socket = delivery.member, delivery.route, self._listener.socket
        if route.startswith(ROSTER_ROUTE):
            if answer := self._reception.answer(delivery):
                socket.send(route, encode(answer))
            return True
        if name in self._settings.roster.community.by_name:
            return False
        if name.startswith(GUEST) or route.startswith(LIVE_ROUTE):
            return True
        if route.startswith(SETTLING_ROUTE):
            return False
        # A member that has left may still ask what came of its last signature.
        upcoming = self._tomorrow or self._reception.date
        if word := self._desk.between_gates(delivery, upcoming.isoformat(), self._promised, time.monotonic()):
            socket.send(route, encode(word))
        return True

    def _show(self, date: dt.date, machine: HouseMachine | None = None) -> None:
        monitor, self._reception.date = self._monitor, date
        monitor.live = self._ticker.status
        if time.monotonic() >= self._shown_at + _TURN_SECONDS:
            self._shown_at = time.monotonic()
            monitor.readiness, monitor.changes = self._reception.readiness(), self._reception.changes()
        monitor.show(self._settings.timeline.on(date).community, date, machine)

    def _wait_for(self, date: dt.date) -> None:
        community, socket = self._settings.roster.community, self._listener.socket
        opens = gate_text(community, date)
        if opens != self._promised:
            self._promised = opens
            log.info(f"waiting for the gate at {opens}, to clear {date}")
        self._show(date)
        for delivery in self._clerk.sift(self._ticker.receive(socket, _TURN_SECONDS), socket):
            if answer := self._desk.between_gates(delivery, date.isoformat(), opens, time.monotonic()):
                socket.send(delivery.route, encode(answer))
        self._desk.flush()

    def _clear(self, roster: Roster, date: dt.date) -> DayRecord:
        community = roster.community
        try:
            slots = community.day(date).slots
        except InputError as error:
            record = DayRecord(failure=str(error))
            self._desk.archive.store(date.isoformat(), roster.text, record)
            return record
        log.info(f"clearing {date}, of {slots} slots", date=date.isoformat())
        midnight = begins(community, date)
        run = HouseRun(self._desk, roster.text, date, self._listener.socket, self._transcript)
        # Members that have not heard yet ask again, and are answered from the ledger.
        while not run.machine.decided:
            self._show(date, run.machine)
            run.step(has_begun=lambda: self._clock() >= midnight, clerk=self._clerk, ticker=self._ticker)
        return run.machine.record


def _past_names(ledger: Ledger) -> set[str]:
    return {name for text in ledger.community_files() for name in past_community(text, "the ledger").names}


def serve(options: HouseOptions, clock: Clock = time.time) -> None:
    settings = Settings(options.community_file, options.key_file)
    settings.follow(options.state, clock)
    options.check_key(settings.roster, settings.key)
    community = settings.roster.community
    with (
        exclusive(options.state),
        Transcript.at(options.transcript, append=True) as record,
        Ledger(options.state) as ledger,
        Monitor(ledger, community, next_date(community, clock()), options.status, DEFAULT_STATUS) as monitor,
        contextlib.closing(_Listener(options, settings)) as listener,
    ):
        archive = Archive(ledger)
        desk, clerk = Desk(archive, community, settings.key), Clerk(archive, record, clock)
        ticker = Ticker(options.state, community, record, clock)
        registrar = Registrar(settings, options.state, clock, lambda: _past_names(ledger))
        reception = Reception(settings, registrar, listener.admit, clock, next_date(community, clock()))
        _House(settings, listener, desk, clerk, ticker, registrar, reception, monitor, record, clock).run()
