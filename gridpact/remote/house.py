"""`gridpact house` for one day."""

import contextlib
import datetime as dt
import ipaddress
from pathlib import Path

from clearinghouse.ledger import Ledger
from clearinghouse.machine import DayRecord
from clearinghouse.shell import HouseRun
from clearinghouse.transcript import Transcript
from common.errors import InputError, NoAgreementError
from common.files import exclusive
from common.keys import SecretKey
from common.logs import log
from common.transport import HouseSocket, allow_many_connections
from gridpact.remote.monitor import Monitor
from gridpact.remote.setup import Roster, load_key


def listening_address(address: str) -> str:
    """Every interface, since the address that members dial may be a router's. Loopback stays loopback."""
    host, port = address.removeprefix("tcp://").rsplit(":", 1)
    with contextlib.suppress(ValueError):
        if ipaddress.ip_address(host.strip("[]")).is_loopback:
            return address
    everywhere = "127.0.0.1" if host == "localhost" else "[::]" if "[" in host else "*"
    return f"tcp://{everywhere}:{port}"


def check_house_key(roster: Roster, key: SecretKey, community_file: Path, key_file: Path) -> None:
    if key.public != roster.community.key_of(None):
        raise InputError(f"wrong key: {key_file} does not match house.public_key in {community_file}")


def clear_one_day(
    community_file: Path,
    key_file: Path,
    state: Path,
    date: dt.date,
    bind: str | None,
    transcript: Path | None,
    status: str | None = None,
) -> None:
    roster, key = Roster.read(community_file), load_key(key_file)
    check_house_key(roster, key, community_file, key_file)
    allow_many_connections()
    with (
        exclusive(state),
        Transcript(transcript, append=True) if transcript else contextlib.nullcontext() as record,
        Ledger(state) as ledger,
        Monitor(ledger, roster.community, date, status) as monitor,
        HouseSocket(bind or listening_address(roster.address), key, roster.keys) as socket,
    ):
        log.info(f"listening on {socket.address} for {date}")
        run = HouseRun(roster.community, roster.text, date, key, socket, ledger, record)
        while not run.machine.finished:
            monitor.clearing(roster.community, run.machine)
            run.step()
        announce(run.machine.record, run.folder)


def announce(record: DayRecord, folder: Path) -> None:
    if record.agreement is None:
        raise NoAgreementError(f"no agreement: {record.failure}")
    terms = record.agreement.terms
    log.info(f"wrote {folder / 'agreement.json'}")
    print(
        f"{terms.community}, {terms.date}: agreed by {len(terms.members)} "
        f"member{'s' * (len(terms.members) != 1)}, {len(terms.line_hashes)} trading",
    )
    for name, reason in record.left_out.items():
        print(f"  left out {name}: {reason}")
    print(f"Root: {record.agreement.root}", flush=True)
