"""`gridpact house` without --date: tomorrow is cleared at each gate."""

import contextlib
import datetime as dt
import time
from pathlib import Path

from clearinghouse import archive
from clearinghouse.ledger import Ledger
from clearinghouse.machine import DayRecord
from clearinghouse.shell import HouseRun
from clearinghouse.transcript import Transcript
from common.errors import GridpactError, InputError, NoAgreementError
from common.files import exclusive
from common.gates import ONE_DAY, Clock, begins, gate, next_date
from common.keys import SecretKey
from common.logs import log
from common.messages import encode
from common.transport import HouseSocket, allow_many_connections
from gridpact.remote.house import announce, check_house_key, listening_address
from gridpact.remote.monitor import Monitor
from gridpact.remote.service import Settings, days_owed, gate_text
from gridpact.remote.setup import Roster

DEFAULT_STATUS = "127.0.0.1:8321"
_TURN_SECONDS = 0.25
_RETRY_SECONDS = 5.0  # after a failure of the house's own, such as a full disk


class _Listener:
    """The socket, which follows the roster, the house's address and its key."""

    def __init__(self, community_file: Path, key_file: Path, bind: str | None, settings: Settings) -> None:
        self._files, self._bind = (community_file, key_file), bind
        self._current = settings.roster, settings.key
        self._open(*self._current)

    def adopt(self, roster: Roster, key: SecretKey) -> None:
        check_house_key(roster, key, *self._files)
        before = self._current
        if (self._address(roster), key) == (self._address(before[0]), before[1]):
            self.socket.admit(roster.keys)
            self._current = roster, key
            return
        self.close()
        try:
            self._open(roster, key)
        except GridpactError:
            self._open(*before)
            raise

    def _address(self, roster: Roster) -> str:
        return self._bind or listening_address(roster.address)

    def _open(self, roster: Roster, key: SecretKey) -> None:
        self.socket = HouseSocket(self._address(roster), key, roster.keys)
        self._current = roster, key
        log.info(f"listening on {self.socket.address}")

    def close(self) -> None:
        self.socket.close()


class _House:
    def __init__(
        self,
        settings: Settings,
        listener: _Listener,
        ledger: Ledger,
        monitor: Monitor,
        transcript: Transcript | None,
        clock: Clock,
    ) -> None:
        self._settings, self._listener, self._ledger = settings, listener, ledger
        self._monitor, self._transcript, self._clock = monitor, transcript, clock
        self._tomorrow: dt.date | None = None
        self._decided = False
        self._promised = ""

    def run(self) -> None:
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
        roster, now = self._settings.roster, self._clock()
        date = next_date(roster.community, now)
        if date != self._tomorrow:
            archive.close_missed(self._ledger, days_owed(self._ledger.path.parent, date), roster.text)
            archive.publish_missing(self._ledger)
            self._tomorrow, self._decided = date, archive.is_decided(self._ledger.day(date.isoformat()))
        if self._decided:
            self._wait_for(date + ONE_DAY)
        elif now < gate(roster.community, date):
            self._wait_for(date)
        else:
            record = self._clear(roster, date)
            self._decided = True
            try:
                announce(record, archive.day_folder(self._ledger, date.isoformat()))
            except NoAgreementError as error:
                log.warning(f"{date}: {error}", date=date.isoformat())

    def _wait_for(self, date: dt.date) -> None:
        community, socket = self._settings.roster.community, self._listener.socket
        opens = gate_text(community, date)
        if opens != self._promised:
            self._promised = opens
            log.info(f"waiting for the gate at {opens}, to clear {date}")
        self._monitor.waiting(community, date)
        for delivery in socket.receive(_TURN_SECONDS):
            if answer := archive.answer_between_gates(self._ledger, delivery, date.isoformat(), opens):
                socket.send(delivery.route, encode(answer))

    def _clear(self, roster: Roster, date: dt.date) -> DayRecord:
        community = roster.community
        try:
            slots = community.day(date).slots
        except InputError as error:
            record = DayRecord(failure=str(error))
            self._ledger.store(date.isoformat(), roster.text, record)
            return record
        log.info(f"clearing {date}, of {slots} slots", date=date.isoformat())
        midnight = begins(community, date)
        run = HouseRun(
            community,
            roster.text,
            date,
            self._settings.key,
            self._listener.socket,
            self._ledger,
            self._transcript,
            has_begun=lambda: self._clock() >= midnight,
        )
        # Members that have not heard yet ask again, and are answered from the ledger.
        while not run.machine.decided:
            self._monitor.clearing(community, run.machine)
            run.step()
        return run.machine.record


def serve(
    community_file: Path,
    key_file: Path,
    state: Path,
    bind: str | None,
    transcript: Path | None,
    status: str | None,
    clock: Clock = time.time,
) -> None:
    settings = Settings(community_file, key_file)
    check_house_key(settings.roster, settings.key, community_file, key_file)
    community = settings.roster.community
    allow_many_connections()
    with (
        exclusive(state),
        Transcript(transcript, append=True) if transcript else contextlib.nullcontext() as record,
        Ledger(state) as ledger,
        Monitor(ledger, community, next_date(community, clock()), status, DEFAULT_STATUS) as monitor,
        contextlib.closing(_Listener(community_file, key_file, bind, settings)) as listener,
    ):
        _House(settings, listener, ledger, monitor, record, clock).run()
