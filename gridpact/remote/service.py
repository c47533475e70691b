"""What the house and an agent both need to run for months."""

import datetime as dt
from collections.abc import Callable
from pathlib import Path

from common.community import Community
from common.errors import GridpactError, InputError
from common.files import read_json, write_json
from common.gates import ONE_DAY, gate, local_time
from common.keys import SecretKey
from common.logs import log
from common.slots import parse_date
from gridpact.remote.setup import Roster, load_key

SERVICE_FORMAT = 1
MAX_DAYS_BACK = 366  # a clock that jumps by decades must not fill the disk with missed days


class Settings:
    """The community file and the key as they last made sense together."""

    def __init__(self, community_file: Path, key_file: Path) -> None:
        self._paths = community_file, key_file
        self._seen = self._stamps()
        self.roster, self.key = Roster.read(community_file), load_key(key_file)
        self.stale = False
        _check_gate(self.roster.community)

    @property
    def edited(self) -> bool:
        return self._stamps() != self._seen

    def refresh(self, adopt: Callable[[Roster, SecretKey], None]) -> bool:
        """Whether an edit was taken up. `adopt` refuses one by raising GridpactError."""
        if not self.edited:
            return False
        self._seen = self._stamps()
        try:
            roster, key = Roster.read(self._paths[0]), load_key(self._paths[1])
            adopt(roster, key)
        except GridpactError as error:
            self.stale = True
            log.error(f"{error}; going on with the community file and the key as they were")
            return False
        self.roster, self.key, self.stale = roster, key, False
        log.info(f"read {self._paths[0]} and the key again; the roster has {len(roster.keys)} members")
        _check_gate(roster.community)
        return True

    def _stamps(self) -> list[object]:
        stamps: list[object] = []
        for path in self._paths:
            try:
                found = path.stat()
                stamps.append((found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns))
            except OSError as error:
                stamps.append(error.errno)
        return stamps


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


def days_owed(state: Path, upcoming: dt.date) -> list[dt.date]:
    """The days that have begun since a service first ran in this folder. Each needs an outcome."""
    path = state / "service.json"
    if not path.exists():
        write_json(path, {"format": SERVICE_FORMAT, "first_date": upcoming.isoformat()})
    data = read_json(path)
    if not isinstance(data, dict) or data.get("format") != SERVICE_FORMAT:
        raise InputError(f"{path} is damaged or needs a newer gridpact; remove it to count days from now")
    try:
        count = (upcoming - parse_date(str(data.get("first_date")))).days
    except InputError as error:
        raise error.within(str(path)) from None
    return [upcoming - back * ONE_DAY for back in range(min(count, MAX_DAYS_BACK), 0, -1)]
