"""The days that are over: what the house says about them, and their files."""

import datetime as dt
from collections.abc import Iterable
from pathlib import Path

from clearinghouse.ledger import Ledger
from clearinghouse.machine import DayRecord, verdict
from common.errors import ProtocolError
from common.files import write_atomically, write_json
from common.logs import log
from common.messages import (
    PROTOCOL_VERSION,
    Hello,
    Received,
    Rejected,
    ToAgent,
    ToHouse,
    VersionError,
    decode_to_house,
)
from common.transport import Delivery

MISSED = "the house was not running between the gate and the start of the day"
BROKEN_OFF = "the house stopped during the clearing, and was not back before the day began"


def day_folder(ledger: Ledger, date: str) -> Path:
    return ledger.path.parent / date


def publish(ledger: Ledger, date: str, record: DayRecord | None) -> None:
    if record and record.agreement:
        write_atomically(day_folder(ledger, date) / "community.toml", ledger.community_file(date))
        write_json(day_folder(ledger, date) / "agreement.json", record.agreement.model_dump())


def publish_missing(ledger: Ledger) -> None:
    """A crash can fall between the ledger and the files, and a restore may bring only the ledger."""
    for date, agreed in ledger.decided().items():
        files = (day_folder(ledger, date) / name for name in ("agreement.json", "community.toml"))
        if agreed and not all(path.exists() for path in files):
            publish(ledger, date, ledger.day(date))


def close_missed(ledger: Ledger, begun: Iterable[dt.date], community_file: str) -> None:
    """Give a reason to each of these days that has no outcome."""
    decided = ledger.decided()
    for date in (text for day in begun if (text := day.isoformat()) not in decided):
        record = ledger.day(date)
        text = ledger.community_file(date) if record else community_file
        record = record or DayRecord()
        record.failure = BROKEN_OFF if record.attempt else MISSED
        ledger.store(date, text, record)
        log.warning(f"{date}: no agreement: {record.failure}", date=date)


def is_decided(record: DayRecord | None) -> bool:
    """For a day that has not begun. If that is marked as missed, a wrong clock did it."""
    return bool(record and (record.agreement or record.failure not in (None, MISSED, BROKEN_OFF)))


def answer_past(ledger: Ledger, name: str, message: ToHouse) -> ToAgent | None:
    """A member that signed and heard nothing may come back when the house is on another day."""
    past = ledger.day(message.date) if isinstance(message, Hello | Received) else None
    if past is None:
        return None
    if isinstance(message, Hello):
        return verdict(past, message.date, name)
    if past.agreement and name not in past.informed:
        ledger.mark_informed(message.date, [name])
    return None


def answer_between_gates(ledger: Ledger, delivery: Delivery, upcoming: str, opens: str) -> ToAgent | None:
    try:
        message = decode_to_house(delivery.body)
    except VersionError as error:
        reason = f"the house speaks protocol version {PROTOCOL_VERSION}; this agent sent {error}"
        return Rejected(date=upcoming, cause="version", reason=reason)
    except ProtocolError:
        return None
    over = message.date < upcoming or is_decided(ledger.day(message.date))
    answer = answer_past(ledger, delivery.member, message) if over else None
    if answer is None and isinstance(message, Hello):
        reason = (
            f"the house is not clearing the date {message.date}; its next gate is {opens}, for {upcoming}"
        )
        return Rejected(date=upcoming, cause="date", reason=reason)
    return answer
