"""What the house says to members about days that it is not clearing, and what it learns from them."""

import contextlib
from collections.abc import Callable

from clearinghouse.plan.machine import wrong_version
from clearinghouse.plan.record import answer_pledge, verdict
from clearinghouse.rounds.allowance import LOOKUP_BURST, LOOKUPS_PER_SECOND, Allowance
from clearinghouse.service.archive import Archive, is_decided
from common.errors import GridpactError, ProtocolError
from common.market.community import Community, parse_past_community
from common.protocol.agreement import Agreement, faults_of, parse_agreement
from common.protocol.keys import SecretKey
from common.protocol.messages import (
    Copy,
    Hello,
    Holdings,
    Pledged,
    Received,
    Rejected,
    ToAgent,
    ToHouse,
    VersionError,
    Wanted,
    decode_to_house,
)
from common.system.logs import log
from common.system.transport import Delivery

# Told a member and its verified copy, with that day's community file.
Recover = Callable[[str, Agreement, str], None]


class Desk:
    def __init__(self, archive: Archive, community: Community, key: SecretKey) -> None:
        self.archive, self.community, self.key = archive, community, key
        self._messages, self._lookups = Allowance(), Allowance(LOOKUP_BURST, LOOKUPS_PER_SECOND)
        self._holdings: dict[str, Holdings] = {}  # the latest of each member
        self._to_fetch: dict[str, list[str]] = {}
        self._callers: dict[str, set[str]] = {}  # by date, those who asked and so hold no agreement
        self._confirmations: set[tuple[str, str]] = set()

    def between_gates(self, delivery: Delivery, upcoming: str, opens: str, now: float) -> ToAgent | None:
        if not self._messages.admits(delivery.member, now):
            return None
        try:
            message = decode_to_house(delivery.body)
        except VersionError as error:
            return wrong_version(upcoming, error)
        except ProtocolError:
            return None
        ledger, date = self.archive.ledger, message.date
        if isinstance(message, Hello | Pledged) and date not in self.archive.agreed:
            record = ledger.day(date)
            if record is None or not (date < upcoming or is_decided(record)):
                reason = (
                    f"the house is not clearing the date {date}; its next gate is {opens}, for {upcoming}"
                )
                return Rejected(date=upcoming, cause="date", reason=reason)
        return self.answer(delivery.member, message, now)

    def answer(
        self, name: str, message: ToHouse, now: float, recover: Recover | None = None
    ) -> ToAgent | None:
        """A member that signed and heard nothing may come back when the house is on another day."""
        date = message.date
        if isinstance(message, Received):
            self.confirm(date, name)
        elif isinstance(message, Holdings):
            self._holdings[name] = message
            self._to_fetch[name] = [
                day for day, root in sorted(message.roots.items()) if self._lacks(day, root, name)
            ]
            for day, root in message.roots.items():
                if self.archive.chain.roots.get(day) == root:
                    self.confirm(day, name)
            return self._next_wanted(name, date)
        elif isinstance(message, Copy) and self._lookups.admits(name, now):
            self._take_copy(name, message, recover)
            return self._next_wanted(name, date)
        elif isinstance(message, Hello | Pledged) and self._lookups.admits(name, now):
            return self._about_past(name, message)
        return None

    def flush(self) -> None:
        """One commit for all confirmations, since each waits for the disk."""
        if self._confirmations:
            self.archive.ledger.mark_informed(self._confirmations)
            self._confirmations.clear()

    def confirm(self, date: str, name: str) -> None:
        if date in self.archive.agreed:
            self._confirmations.add((date, name))

    def _about_past(self, name: str, message: Hello | Pledged) -> ToAgent | None:
        date = message.date
        if (record := self.archive.ledger.day(date)) is None:
            return None
        callers = self._callers.setdefault(date, set())
        callers.add(name)
        if isinstance(message, Hello):
            return verdict(record, date, name)
        without = {
            other for other, held in self._holdings.items() if held.date <= date and date not in held.roots
        }
        return answer_pledge(record, name, message, callers | without, self.community, self.key)

    def _lacks(self, date: str, root: str, name: str) -> bool:
        archive = self.archive
        if date in archive.agreed and archive.chain.roots.get(date) != root:
            return not archive.rival(date, root).exists()
        return date not in archive.agreed or name in archive.missing_lines.get(date, ())

    def _next_wanted(self, name: str, otherwise: str) -> Wanted:
        dates = self._to_fetch.get(name)
        return Wanted(date=dates[0] if dates else otherwise, content=not dates)

    def _take_copy(self, name: str, message: Copy, recover: Recover | None) -> None:
        with contextlib.suppress(KeyError, ValueError):
            self._to_fetch[name].remove(message.date)
        try:
            copy, community_file = self._verified(message)
        except GridpactError as error:
            log.warning(f"{name} brought an agreement for {message.date} that is of no use: {error!s:.300}")
            return
        if recover:
            recover(name, copy, community_file)
        else:
            self.archive.recover(copy, community_file)
        if self.archive.chain.roots.get(message.date) == copy.root:
            self.confirm(message.date, name)

    def _verified(self, message: Copy) -> tuple[Agreement, str]:
        ledger, copy = self.archive.ledger, parse_agreement(message.agreement, "its copy")
        text = message.community_file.decode(errors="replace")
        if message.date in self.archive.agreed and self.archive.chain.roots.get(message.date) == copy.root:
            text = ledger.community_file(message.date)
        community = parse_past_community(text, "its community file")
        # The member chose that file, so the house's key in it must be one that the house has had.
        signer = str(community.key_of(None))
        if signer != str(self.key.public) and not any(
            parse_past_community(past, "the ledger").house.public_key == signer
            for past in ledger.community_files()
        ):
            raise GridpactError("this house has never had the key that signed it")
        if faults := faults_of(copy, community) or ["it is for another day"] * (
            copy.terms.date != message.date
        ):
            raise GridpactError(faults[0])
        return copy, text
