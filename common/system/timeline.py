"""The roster of each day: a party's community file, and the changes that it has taken up since.

The file itself is never written, so it may be read-only. A change counts only on the file that it was made
for, so a file that was edited by hand rules as it stands.
"""

import contextlib
import datetime as dt
from pathlib import Path
from typing import Literal

from common.errors import InputError, ProtocolError
from common.protocol.changes import CODE_BYTES, Change, Enacted, code_of
from common.protocol.records import Count, Record, fingerprint
from common.system.amending import amended, with_member
from common.system.files import write_atomically, write_json
from common.system.roster import Roster
from common.system.settlements import load_record

ROSTER_FOLDER = "roster"  # in a state folder
CHANGES_FILE = f"{ROSTER_FOLDER}/changes.json"
APPLICATION_FILE = f"{ROSTER_FOLDER}/application.json"  # the change by which this party asked to join
LATEST_FILE = f"{ROSTER_FOLDER}/community.toml"  # only for people: to read, edit or hand out


class Changes(Record):
    format: Literal[1] = 1
    inherited: Count = 0  # so many came before this party did; it could not check them, and applies none
    changes: list[Enacted]


def read_application(state: Path) -> Change | None:
    return load_record(Change, path) if (path := state / APPLICATION_FILE).exists() else None


def codes_in(known: bytes) -> set[bytes]:
    return {known[at : at + CODE_BYTES] for at in range(0, len(known), CODE_BYTES)}


def code_bytes(enacted: Enacted) -> bytes:
    return bytes.fromhex(enacted.act.root)[:CODE_BYTES]


class Timeline:
    def __init__(self, base: Roster, state: Path | None) -> None:
        self._state = state
        path = state and state / CHANGES_FILE
        stored = load_record(Changes, path) if path and path.exists() else Changes(changes=[])
        self.changes, self._inherited = stored.changes, stored.inherited
        self._editions = [(dt.date.min.isoformat(), base)]  # each with its first day
        for enacted in self.changes[self._inherited :]:
            if enacted.act.before == self.head.community.digest:
                self._editions.append((enacted.act.first_day, amended(self.head, enacted.change)))

    @property
    def head(self) -> Roster:
        """After every change, also those whose day has not come."""
        return self._editions[-1][1]

    @property
    def last_first_day(self) -> str:
        return self._editions[-1][0]

    @property
    def known(self) -> bytes:
        return b"".join(map(code_bytes, self.changes))

    def on(self, date: dt.date) -> Roster:
        return next(roster for first_day, roster in reversed(self._editions) if first_day <= date.isoformat())

    def leavers(self, date: dt.date) -> list[Enacted]:
        """Those who are off that day's roster and may still settle, the latest first."""
        names = self.on(date).community.by_name
        return [
            each
            for each in reversed(self.changes)
            if each.act.first_day <= date.isoformat() <= (each.act.settles_until or "")
            and each.change.name not in names
        ]

    def settling_on(self, date: dt.date) -> Roster:
        """The roster under which earlier days are settled. Each leaver is back in its place."""
        roster = self.on(date)
        for each in self.leavers(date):
            with contextlib.suppress(InputError):  # an edit by hand has left no room for it
                roster = with_member(roster, each.change, str(each.change.old_key), each.act.place)
        return roster

    def code(self, date: dt.date) -> str:
        """For people to compare. It covers everyone who can be in a round from that day on."""
        leavers = [
            [each.change.root, each.act.model_dump()]
            for each in self.changes
            if (each.act.settles_until or "") >= date.isoformat()
        ]
        return code_of(fingerprint("gridpact roster code 1", [self.head.community.digest, leavers]))

    @property
    def passed_over(self) -> list[str]:
        """Newcomers whom the community file drops, since it was edited by hand without them."""
        joined = (each.change.name for each in self.changes if each.change.old_key is None)
        return [
            name for name in joined if name not in self.head.community.by_name and not self.was_member(name)
        ]

    def next_for(self, head: str, known: bytes) -> Enacted | None:
        """The change that a party with this latest roster and these codes lacks first."""
        held = codes_in(known)
        return next(
            (each for each in self.changes if each.act.before == head and code_bytes(each) not in held), None
        )

    def after(self, change: Change) -> Roster:
        """What the latest roster would become. Raises ProtocolError if it cannot."""
        if any(each.act.root == change.root for each in self.changes):
            raise ProtocolError("it has been made before")
        if change.old_key is None and self.was_member(change.name):
            raise ProtocolError(
                f"{change.name!r} was a member's name, and its holder is told that one's days"
            )
        try:
            return amended(self.head, change)
        except InputError as error:
            raise ProtocolError(error.problems[0]) from None

    def was_member(self, name: str) -> bool:
        return any(
            each.change.new_key is None and each.change.name.casefold() == name.casefold()
            for each in self.changes
        )

    def take_up(self, enacted: Enacted) -> None:
        """Check a change against the latest roster and store it, or raise ProtocolError."""
        if objection := enacted.objection(self.head.community):
            raise ProtocolError(objection)
        if enacted.act.first_day < self.last_first_day:
            raise ProtocolError("it starts before the change that it follows")
        roster = self.after(enacted.change)
        self.store([*self.changes, enacted])
        self._editions.append((enacted.act.first_day, roster))
        if self._state:
            write_atomically(self._state / LATEST_FILE, roster.text)

    def store(self, changes: list[Enacted]) -> None:
        if self._state:
            write_json(
                self._state / CHANGES_FILE, Changes(inherited=self._inherited, changes=changes).model_dump()
            )
        self.changes = changes

    def inherit(self, history: list[Enacted]) -> None:
        """A newcomer needs it for the leavers that still settle, and to know a change that comes again."""
        self._inherited = len(history)
        self.store(history)

    def detach(self) -> None:
        """From now on, keep changes in memory only. A command must not write beside a running service."""
        self._state = None
