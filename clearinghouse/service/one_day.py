"""`gridpact house` for one day."""

import contextlib
import datetime as dt
import ipaddress
import math
import time
from dataclasses import dataclass
from pathlib import Path
from socket import has_dualstack_ipv6

from clearinghouse.plan.record import DayRecord
from clearinghouse.service.archive import Archive
from clearinghouse.service.clerk import Clerk, describe
from clearinghouse.service.desk import Desk
from clearinghouse.service.ledger import Ledger
from clearinghouse.service.monitor import Monitor
from clearinghouse.service.shell import HouseRun
from clearinghouse.service.transcript import Transcript
from common.errors import GridpactError, InputError, NoAgreementError
from common.protocol.keys import SecretKey
from common.protocol.messages import largest_to_house
from common.system.files import exclusive
from common.system.logs import log
from common.system.roster import Roster
from common.system.service import terms_on
from common.system.transport import HouseSocket, allow_many_connections, host_name

_TURN_SECONDS = 0.25
_CONNECTIONS_A_MEMBER, _OWN_FILES = 5, 100  # with every service running; and the house's own, amply
_FETCH_SECONDS = 3.0  # an agent that missed the announcement asks again after one


def listening_address(address: str) -> str:
    """Every interface, since the address that members dial may be a router's. Loopback stays loopback."""
    host, port = address.removeprefix("tcp://").rsplit(":", 1)
    with contextlib.suppress(ValueError):
        if ipaddress.ip_address(host.strip("[]")).is_loopback:
            return address
    both_families = "[" in host or (host_name(address) and has_dualstack_ipv6())
    everywhere = "127.0.0.1" if host == "localhost" else "[::]" if both_families else "*"
    return f"tcp://{everywhere}:{port}"


@dataclass(frozen=True)
class HouseOptions:
    community_file: Path
    key_file: Path
    state: Path
    bind: str | None
    transcript: Path | None
    status: str | None

    def check_key(self, roster: Roster, key: SecretKey) -> None:
        if key.public != roster.community.key_of(None):
            raise InputError(
                f"wrong key: {self.key_file} does not match house.public_key in {self.community_file}"
            )

    def address(self, roster: Roster) -> str:
        return self.bind or listening_address(roster.address)

    def listen(self, roster: Roster, key: SecretKey) -> HouseSocket:
        needed = _CONNECTIONS_A_MEMBER * len(roster.community.members) + _OWN_FILES
        if (allowed := allow_many_connections()) < needed:
            log.warning(
                f"the house may open {allowed} files, and its members' connections can take {needed}; "
                "raise the limit with `ulimit -n`, or LimitNOFILE under systemd"
            )
        return HouseSocket(self.address(roster), key, roster.keys, largest_to_house(roster.community))


def clear_one_day(options: HouseOptions, date: dt.date) -> None:
    roster, key = terms_on(options.community_file, options.key_file, options.state, date)
    options.check_key(roster, key)
    with (
        exclusive(options.state),
        Transcript.at(options.transcript, append=True) as record,
        Ledger(options.state) as ledger,
        Monitor(ledger, roster.community, date, options.status) as monitor,
        options.listen(roster, key) as socket,
    ):
        log.info(f"listening on {socket.address} for {date}")
        archive = Archive(ledger)
        archive.reconcile()
        run = HouseRun(Desk(archive, roster.community, key), roster.text, date, socket, record)
        while not run.machine.finished:
            monitor.show(roster.community, date, run.machine)
            run.step()
        announce(run.machine.record, options.state / date.isoformat())


def settle_one_day(options: HouseOptions, date: dt.date) -> None:
    """It waits `join_seconds` for the members' readings, and then a little for them to fetch the outcome."""
    roster, key = terms_on(options.community_file, options.key_file, options.state, date, settling=True)
    options.check_key(roster, key)
    with (
        exclusive(options.state),
        Transcript.at(options.transcript, append=True) as record,
        Ledger(options.state) as ledger,
        options.listen(roster, key) as socket,
    ):
        archive = Archive(ledger)
        archive.reconcile()
        clerk = Clerk(archive, record, time.time, only=date)
        clerk.review(roster, key)
        machine, until = clerk.machine_of_the_day(), math.inf
        log.info(f"listening on {socket.address} to settle {date}")
        machine.hurry(time.monotonic())
        while time.monotonic() < until:
            clerk.sift(socket.receive(_TURN_SECONDS), socket)
            until = math.inf if machine.is_open else min(until, time.monotonic() + _FETCH_SECONDS)
    if machine.failure:
        raise NoAgreementError(f"the day was not corrected: {machine.failure}")
    print(
        f"{roster.community.name}, {date}: {describe(machine.history[-1])}\nRoot: {machine.history[-1].root}",
        flush=True,
    )


def announce(record: DayRecord, folder: Path) -> None:
    if record.agreement is None:
        raise NoAgreementError(f"no agreement: {record.failure}")
    if missing := sorted(record.agreement.missing_lines):
        raise GridpactError(
            f"the day is agreed, but the house has yet to get back the lines of {', '.join(missing)}; "
            "their agents bring them when they next call"
        )
    terms = record.agreement.terms
    log.info(f"wrote {folder / 'agreement.json'}")
    print(
        f"{terms.community}, {terms.date}: agreed by {len(terms.members)} "
        f"member{'s' * (len(terms.members) != 1)}, {terms.traders} trading",
    )
    for name, reason in record.left_out.items():
        print(f"  left out {name}: {reason}")
    print(f"Root: {record.agreement.root}", flush=True)
