"""The house's records: the ledger, each agreed day's files and the chain, kept in step."""

import datetime as dt
from collections.abc import Iterable
from pathlib import Path

from clearinghouse.plan.record import DayRecord, learn
from clearinghouse.service.ledger import Ledger
from common.errors import GridpactError
from common.market.community import parse_past_community
from common.protocol.agreement import Agreement, faults_of, load_agreement
from common.protocol.messages import BROKEN_OFF
from common.system.chain import Chain
from common.system.files import DAY_FOLDERS, write_atomically, write_json
from common.system.logs import log
from common.system.tomlfile import read_text

MISSED = "the house was not running between the gate and the start of the day"
RIVALS = "rival-*.json"  # in a day's folder: a second agreement for that day, which a member brought


def is_decided(record: DayRecord | None) -> bool:
    """For a day that has not begun. If that is marked as missed, a wrong clock did it."""
    return bool(record and (record.agreement or record.failure not in (None, MISSED, BROKEN_OFF)))


class Archive:
    def __init__(self, ledger: Ledger) -> None:
        self.ledger, self.state = ledger, ledger.path.parent
        self.chain = Chain(self.state)
        self.agreed: set[str] = set()  # the dates of the ledger's agreements
        self.missing_lines: dict[str, set[str]] = {}  # by date, of those that are being recovered

    def store(self, date: str, community_file: str, record: DayRecord) -> None:
        self.ledger.store(date, community_file, record)
        if record.agreement:
            self.publish(date, record.agreement)

    def publish(self, date: str, agreement: Agreement) -> None:
        self.agreed.add(date)
        self.missing_lines[date] = agreement.missing_lines
        if not agreement.missing_lines:
            del self.missing_lines[date]
            write_atomically(self.state / date / "community.toml", self.ledger.community_file(date))
            write_json(self.state / date / "agreement.json", agreement.model_dump())
        self.chain.add({date: agreement.root})

    def reconcile(self) -> None:
        """A crash can fall between the ledger and the files, and a restore may bring only one of them."""
        self.chain = Chain(self.state)
        self.agreed = {date for date, agreed in self.ledger.decided().items() if agreed}
        for date in sorted(self.agreed):
            files = (self.state / date / name for name in ("agreement.json", "community.toml"))
            if date not in self.chain.roots or not all(path.exists() for path in files):
                try:
                    record = self.ledger.day(date)
                except GridpactError as error:  # one damaged day must not cost those to come
                    log.error(str(error))
                    continue
                assert record and record.agreement
                self.publish(date, record.agreement)
        for path in sorted(self.state.glob(f"{DAY_FOLDERS}/agreement.json")):
            if path.parent.name not in self.agreed:
                self._read_back(path)

    def _read_back(self, path: Path) -> None:
        date, beside = path.parent.name, path.with_name("community.toml")
        try:
            agreement, text = load_agreement(path), read_text(beside)
            if faults_of(agreement, parse_past_community(text, str(beside))) or agreement.terms.date != date:
                raise GridpactError("it does not verify")
        except GridpactError as error:
            log.error(f"{path} is not in the ledger, and cannot be put back: {error}")
            return
        self.recover(agreement, text)

    def recover(self, copy: Agreement, community_file: str) -> None:
        """Take in a verified copy of an agreement that the house once signed."""
        date = copy.terms.date
        record = self.ledger.day(date) or DayRecord()
        if record.agreement and record.agreement.root != copy.root:
            write_json(self.rival(date, copy.root), copy.model_dump())
            log.error(f"{date} has two agreements; see {self.rival(date, copy.root)}", date=date)
        elif learn(record, copy):
            self.store(date, community_file, record)
            whose = f"{len(copy.lines)} lines" if len(copy.lines) > 1 else "".join(copy.lines) or "no line"
            log.warning(f"{date}: recovered an agreement that the ledger had lost, with {whose}", date=date)

    def rival(self, date: str, root: str) -> Path:
        return self.state / date / RIVALS.replace("*", root[:16])

    def close_missed(self, begun: Iterable[dt.date], community_file: str) -> None:
        """Give a reason to each of these days that has no outcome."""
        decided = self.ledger.decided()
        for date in (text for day in begun if (text := day.isoformat()) not in decided):
            record = self.ledger.day(date)
            text = self.ledger.community_file(date) if record else community_file
            record = record or DayRecord()
            record.failure = BROKEN_OFF if record.attempt else MISSED
            self.ledger.store(date, text, record)
            log.warning(f"{date}: no agreement: {record.failure}", date=date)
