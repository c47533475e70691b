"""What the house says to members about days that it is not clearing, and what it learns from them."""

import contextlib
from collections import Counter
from collections.abc import Callable, Sequence

from clearinghouse.plan.machine import wrong_version
from clearinghouse.plan.record import DayRecord, answer_pledge, verdict
from clearinghouse.rounds.allowance import LOOKUP_BURST, LOOKUPS_PER_SECOND, Allowance
from clearinghouse.service.archive import Archive, is_decided
from common.errors import GridpactError, ProtocolError
from common.market.community import Community
from common.protocol.agreement import Agreement, faults_of, parse_agreement
from common.protocol.keys import SecretKey
from common.protocol.messages import (
    MAX_HOLDINGS,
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
    bounds_of,
    decode_to_house,
)
from common.system.logs import log
from common.system.settlements import past_community
from common.system.transport import Delivery

_EXCERPT_BYTES = 2**17  # holds 312 slots, and 15 rows with the longest names

# Told the members and what their verified copies hold, with that day's community file if it is known.
Recover = Callable[[Sequence[str], Agreement, str], None]


def _refuse(name: str, date: str, error: GridpactError) -> None:
    log.warning(f"{name} brought an agreement for {date} that is of no use: {error!s:.300}")


class Desk:
    def __init__(self, archive: Archive, community: Community, key: SecretKey) -> None:
        self.archive, self.community, self.key = archive, community, key
        self._messages, self._lookups = Allowance(), Allowance(LOOKUP_BURST, LOOKUPS_PER_SECOND)
        self._holdings: dict[str, Holdings] = {}  # the latest of each member
        self._to_fetch: dict[str, list[str]] = {}
        self._callers: dict[str, set[str]] = {}  # by date, those who asked and so hold no agreement
        self._confirmations: set[tuple[str, str]] = set()
        self._excerpts: dict[str, dict[str, bytes]] = {}  # by date and member, until the ledger has the whole
        self._set_aside_for = Counter[str]()
        self._looked_up: tuple[tuple[str, int], DayRecord | None] | None = None

    def between_gates(self, delivery: Delivery, upcoming: str, opens: str, now: float) -> ToAgent | None:
        if not self._messages.admits(delivery.member, now):
            return None
        try:
            message = decode_to_house(delivery.body, bounds_of(self.community))
        except VersionError as error:
            return wrong_version(upcoming, error)
        except ProtocolError:
            return None
        date = message.date
        if isinstance(message, Hello | Pledged) and date not in self.archive.agreed:
            record = self._record(date)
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

    def flush(self, recover: Recover | None = None) -> None:
        """One commit for all confirmations, since each waits for the disk."""
        for date in self._excerpts.keys() & self.archive.agreed:
            self._take_excerpts(date, recover)
        if self._confirmations:
            self.archive.ledger.mark_informed(self._confirmations)
            self._confirmations.clear()

    def confirm(self, date: str, name: str) -> None:
        if date in self.archive.agreed:
            self._confirmations.add((date, name))

    def _record(self, date: str) -> DayRecord | None:
        """Only to read. All members may ask about one day, and its entry can take tens of MB."""
        stand = date, self.archive.ledger.changes
        if self._looked_up is None or self._looked_up[0] != stand:
            self._looked_up = stand, self.archive.ledger.day(date)
        return self._looked_up[1]

    def _holds(self, date: str, root: str) -> bool:
        return date in self.archive.agreed and self.archive.chain.roots.get(date) == root

    def _about_past(self, name: str, message: Hello | Pledged) -> ToAgent | None:
        date = message.date
        if (record := self._record(date)) is None:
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
        date, text = message.date, message.community_file.decode(errors="replace")
        try:
            copy = parse_agreement(message.agreement, "its copy")
            if copy.terms.branch:
                # It comes with no community file, so it may have to wait for a witness to bring the day's.
                self._set_aside(name, message)
                if date in self.archive.agreed or copy.terms.community_digest != self.community.digest:
                    return
            elif self._holds(date, copy.root):
                text = self.archive.ledger.community_file(date)
            community = self.community if copy.terms.branch else past_community(text, "its community file")
            self._verify(copy, date, community)
        except GridpactError as error:
            _refuse(name, date, error)
            return
        if copy.terms.branch and date not in self.archive.chain.roots:
            log.warning(
                f"{date}: {name} holds an excerpt of an agreement that the ledger has lost", date=date
            )
            self.archive.chain.add({date: copy.root})  # which keeps the day from being cleared again
        self._restore([name], copy, "" if copy.terms.branch else text, recover)

    def _set_aside(self, name: str, excerpt: Copy) -> None:
        if not (self.community.has_excerpts or excerpt.date in self.archive.agreed):
            raise GridpactError("it is an excerpt, and a witness has yet to bring the whole")
        if len(excerpt.agreement) > _EXCERPT_BYTES or self._set_aside_for[name] >= MAX_HOLDINGS:
            raise GridpactError("it is too large for an excerpt, or one too many")
        waiting = self._excerpts.setdefault(excerpt.date, {})
        self._set_aside_for[name] += name not in waiting
        waiting[name] = excerpt.agreement

    def _take_excerpts(self, date: str, recover: Recover | None) -> None:
        """All of a day's at once, since each storing rewrites the whole day."""
        waiting, text = self._excerpts.pop(date), self.archive.ledger.community_file(date)
        self._set_aside_for.subtract(waiting.keys())
        community, by_root = past_community(text, "the ledger"), dict[str, dict[str, Agreement]]()
        for name, raw in waiting.items():
            try:
                self._verify(excerpt := parse_agreement(raw, "its copy"), date, community)
            except GridpactError as error:
                _refuse(name, date, error)
            else:
                by_root.setdefault(excerpt.root, {})[name] = excerpt.for_the_house()
        for held in by_root.values():
            lines = {name: line for each in held.values() for name, line in each.lines.items()}
            self._restore(list(held), held[min(held)].model_copy(update={"lines": lines}), text, recover)

    def _restore(self, holders: Sequence[str], copy: Agreement, text: str, recover: Recover | None) -> None:
        if recover:
            recover(holders, copy, text)
        else:
            self.archive.recover(copy, text)
        if self._holds(date := copy.terms.date, copy.root):
            self._confirmations |= {(date, name) for name in holders}

    def _verify(self, copy: Agreement, date: str, community: Community) -> None:
        # A member may have chosen that file, so the house's key in it must be one that the house has had.
        signer = str(community.key_of(None))
        if signer != str(self.key.public) and not any(
            past_community(past, "the ledger").house.public_key == signer
            for past in self.archive.ledger.community_files()
        ):
            raise GridpactError("this house has never had the key that signed it")
        if faults := faults_of(copy, community) or ["it is for another day"] * (copy.terms.date != date):
            raise GridpactError(faults[0])
