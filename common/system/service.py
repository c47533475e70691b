"""What the house and an agent both need to run for months."""

import datetime as dt
from collections.abc import Callable, Iterable
from pathlib import Path

from common.errors import GridpactError, InputError, problems_in
from common.market.community import Community
from common.market.gates import ONE_DAY, gate, local_time
from common.market.slots import parse_date
from common.protocol.keys import SecretKey
from common.system.files import read_json, write_json
from common.system.logs import log
from common.system.roster import Roster, load_key

SERVICE_FILE = "service.json"
SERVICE_FORMAT = 1
MAX_DAYS_BACK = 366  # a clock that jumps by decades must not fill the disk with missed days


class Settings:
    """The community file and the key as they last made sense together."""

    def __init__(self, community_file: Path, key_file: Path) -> None:
        self._paths = community_file, key_file
        self._seen = stamps(self._paths)
        self.roster, self.key = Roster.read(community_file), load_key(key_file)
        self.stale = False
        _check_gate(self.roster.community)

    @property
    def edited(self) -> bool:
        return stamps(self._paths) != self._seen

    def refresh(self, adopt: Callable[[Roster, SecretKey], None]) -> bool:
        """Whether an edit was taken up. `adopt` refuses one by raising GridpactError."""
        if not self.edited:
            return False
        self._seen = stamps(self._paths)
        try:
            roster, key = Roster.read(self._paths[0]), load_key(self._paths[1])
            adopt(roster, key)
        except GridpactError as error:
            self.stale = True
            pinned = "wrong key" in str(error) and self._paths[1].is_relative_to("/run")
            hint = ". A Compose secret or a systemd credential changes only with a restart" * pinned
            log.error(f"{error}; going on with the community file and the key as they were{hint}")
            return False
        self.roster, self.key, self.stale = roster, key, False
        log.info(f"read {self._paths[0]} and the key again; the roster has {len(roster.keys)} members")
        _check_gate(roster.community)
        return True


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
