"""What the house and an agent both need to run for months."""

import datetime as dt
import time
from collections.abc import Callable, Iterable
from pathlib import Path

from common.errors import GridpactError, InputError, problems_in
from common.market.community import Community
from common.market.gates import ONE_DAY, Clock, gate, local_time, next_date
from common.market.slots import parse_date
from common.protocol.keys import SecretKey
from common.system.files import read_json, write_json
from common.system.logs import log
from common.system.roster import Roster, key_for, load_keys, next_key_file
from common.system.timeline import LATEST_FILE, Timeline

SERVICE_FILE = "service.json"
SERVICE_FORMAT = 1
MAX_DAYS_BACK = 366  # a clock that jumps by decades must not fill the disk with missed days


class Settings:
    """The community file and the key as they last made sense together, with the roster's changes."""

    def __init__(self, community_file: Path, key_file: Path) -> None:
        self._paths = community_file, key_file, next_key_file(key_file)
        self._seen = stamps(self._paths)
        self._base, self._keys = Roster.read(community_file), load_keys(key_file)
        self._state: Path | None = None
        self._clock: Clock = time.time
        self._take(Timeline(self._base, None))
        self.stale = False
        _check_gate(self.roster.community)

    def follow(self, state: Path, clock: Clock) -> None:
        """Count the changes that this state folder holds, each from the midnight before its day's gate."""
        self._state, self._clock = state, clock
        self._take(Timeline(self._base, state))
        self._check_newcomers()

    def _check_newcomers(self) -> None:
        if self._state and (names := self.timeline.passed_over):
            log.warning(
                f"{self._paths[0]} lacks {', '.join(names)}, who joined by invitation; "
                f"to keep them, make your edit in a copy of {self._state / LATEST_FILE}"
            )

    def _take(self, timeline: Timeline) -> None:
        date = next_date(timeline.head.community, self._clock())
        self.timeline, self.roster, self.settling = timeline, timeline.on(date), timeline.settling_on(date)
        self.key, self._stand = key_for(self.settling, self._keys), self._standing(date)

    def _standing(self, date: dt.date) -> object:
        return self.timeline.on(date).text, [each.act.root for each in self.timeline.leavers(date)]

    @property
    def is_due(self) -> bool:
        """Whether a change of the roster has come into force, and waits for `refresh`."""
        return self._standing(next_date(self.roster.community, self._clock())) != self._stand

    @property
    def edited(self) -> bool:
        return stamps(self._paths) != self._seen or self.is_due

    def refresh(self, adopt: Callable[[Roster, SecretKey], None]) -> bool:
        """Whether an edit or a change was taken up. `adopt` refuses an edit by raising GridpactError."""
        if (seen := stamps(self._paths)) != self._seen:
            self._seen = seen
            return self._read_again(adopt)
        if not self.is_due:
            return False
        self._take(self.timeline)
        log.info(f"a change of the roster is in force; it has {len(self.roster.keys)} members")
        try:
            adopt(self.roster, self.key)
        except GridpactError as error:
            self._refuse(error, "nothing works until that is mended")
        return True

    def _read_again(self, adopt: Callable[[Roster, SecretKey], None]) -> bool:
        try:
            base, keys = Roster.read(self._paths[0]), load_keys(self._paths[1])
            timeline = Timeline(base, self._state)
            date = next_date(base.community, self._clock())
            adopt(timeline.on(date), key_for(timeline.settling_on(date), keys))
        except GridpactError as error:
            self._refuse(error, "going on with the community file and the key as they were")
            return False
        self._base, self._keys, self.stale = base, keys, False
        self._take(timeline)
        log.info(f"read {self._paths[0]} and the key again; the roster has {len(self.roster.keys)} members")
        _check_gate(base.community)
        self._check_newcomers()
        return True

    def _refuse(self, error: GridpactError, outlook: str) -> None:
        self.stale = True
        pinned = "wrong key" in str(error) and self._paths[1].is_relative_to("/run")
        hint = ". A Compose secret or a systemd credential changes only with a restart" * pinned
        log.error(f"{error}; {outlook}{hint}")


def terms_on(
    community_file: Path, key_file: Path, state: Path, date: dt.date, *, settling: bool = False
) -> tuple[Roster, SecretKey]:
    """The roster and the party's key on it, for a run with --date. Settling goes by today's."""
    timeline = Timeline(Roster.read(community_file), state)
    tomorrow = next_date(timeline.head.community, time.time())
    roster = timeline.settling_on(max(date, tomorrow)) if settling else timeline.on(date)
    return roster, key_for(roster, load_keys(key_file))


def stamps(paths: Iterable[Path]) -> list[object]:
    """They change when one of the files does."""
    found: list[object] = []
    for path in paths:
        try:
            status = path.stat()
            found.append((status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))
        except (OSError, ValueError) as error:
            found.append(type(error))
    return found


def _check_gate(community: Community) -> None:
    market = community.market
    left = (dt.datetime.min + ONE_DAY - dt.datetime.combine(dt.date.min, market.gate_time)).total_seconds()
    if left <= market.join_seconds:
        log.warning(
            f"market.gate_time is {left:g} s before midnight and market.join_seconds is "
            f"{market.join_seconds:g}, so one absent member stops the day; set an earlier gate_time"
        )


def gate_text(community: Community, date: dt.date) -> str:
    return f"{local_time(community, gate(community, date)):%Y-%m-%d %H:%M %Z}"


def first_date(state: Path) -> dt.date | None:
    """The first day that a service had to account for in this folder."""
    path = state / SERVICE_FILE
    if not path.exists():
        return None
    data = read_json(path)
    if not isinstance(data, dict) or data.get("format") != SERVICE_FORMAT:
        raise InputError(f"{path} is damaged or needs a newer gridpact; remove it to count days from now")
    with problems_in(path):
        return parse_date(str(data.get("first_date")))


def days_owed(state: Path, upcoming: dt.date) -> list[dt.date]:
    """The days that have begun since a service first ran in this folder. Each needs an outcome."""
    if (first := first_date(state)) is None:
        write_json(state / SERVICE_FILE, {"format": SERVICE_FORMAT, "first_date": upcoming.isoformat()})
        return []
    return [upcoming - back * ONE_DAY for back in range(min((upcoming - first).days, MAX_DAYS_BACK), 0, -1)]
