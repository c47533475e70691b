"""A state folder's settlements: each revision of each day, beside the roster whose keys signed it."""

import datetime as dt
import re
from collections.abc import Sequence
from functools import lru_cache
from operator import le, lt
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from common.errors import GridpactError
from common.market.community import Community, parse_past_community
from common.market.gates import ONE_DAY, begins
from common.protocol.settlement import Settlement, faults_of_settlement
from common.system.chain import Chain
from common.system.files import read_versioned, write_atomically, write_json
from common.system.tomlfile import read_text

SETTLED_CHAIN_FILE = "settled.json"  # its dates are written DATE/REVISION
SETTLEMENT_FORMAT = 4

_Stored = TypeVar("_Stored", bound=BaseModel)
past_community = lru_cache(maxsize=4)(parse_past_community)  # the file seldom changes from day to day


def meters_due(community: Community, date: dt.date) -> float:
    """When the house stops waiting for a day's readings, in epoch seconds."""
    return begins(community, date + ONE_DAY) + 3600 * community.market.settle_hours


def corrections_end(community: Community, date: dt.date) -> float:
    return meters_due(community, date) + ONE_DAY.total_seconds() * community.market.correction_days


def load_record(kind: type[_Stored], path: Path, fault: type[GridpactError] = GridpactError) -> _Stored:
    newest = SETTLEMENT_FORMAT if kind is Settlement else 1
    try:
        return kind.model_validate(read_versioned(path, newest))
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"])) or "the file"
        raise fault(f"{path} holds no valid {kind.__name__.lower()}: {place}: {first['msg']}") from None


def load_signed(path: Path, roster: Community | None = None) -> Settlement:
    """Verified, by default against the roster beside it."""
    settlement = load_record(Settlement, path)
    roster = roster or past_community(read_text(path.with_suffix(".toml")), "the settlement's roster")
    if faults := faults_of_settlement(settlement, roster):
        raise GridpactError(f"{path} is not valid: {'; '.join(faults)}")
    return settlement


def booked_in(history: Sequence[Settlement], month: str) -> tuple[Settlement | None, Settlement | None]:
    """The revision that rules at the month's end, and the one that earlier bills rest on."""
    now, before = (
        [each for each in history if is_booked(each.terms.booked, month)] for is_booked in (le, lt)
    )
    return now[-1] if now else None, before[-1] if before else None


class Settlements:
    def __init__(self, state: Path) -> None:
        self.state, self.chain = state, Chain(state, SETTLED_CHAIN_FILE)

    def paths(self, date: str) -> list[Path]:
        """From the first revision to the last."""
        found = (
            (re.fullmatch(r"settlement-([0-9]+)", path.stem), path)
            for path in (self.state / date).glob("*.json")
        )
        return [path for _, path in sorted((int(match[1]), path) for match, path in found if match)]

    def history(self, date: str) -> list[Settlement]:
        return [load_record(Settlement, path) for path in self.paths(date)]

    def latest(self, date: str) -> Settlement | None:
        return load_record(Settlement, paths[-1]) if (paths := self.paths(date)) else None

    def highest_chained(self, date: str) -> int:
        """A revision that this folder once held, whatever has become of its file."""
        revisions = (key.removeprefix(f"{date}/") for key in self.chain.roots if key.startswith(f"{date}/"))
        return max((int(each) for each in revisions if each.isdecimal()), default=0)

    def roster_file(self, settlement: Settlement) -> str:
        return read_text(self._path(settlement).with_suffix(".toml"))

    def store(self, settlement: Settlement, roster_file: str) -> None:
        write_atomically(self._path(settlement).with_suffix(".toml"), roster_file)
        write_json(self._path(settlement), settlement.model_dump())
        self.note(settlement)

    def note(self, settlement: Settlement) -> None:
        """Chain it, unless that is done. A crash can fall between the file and the chain."""
        self.chain.add({f"{settlement.terms.date}/{settlement.terms.revision}": settlement.root})

    def _path(self, settlement: Settlement) -> Path:
        return self.state / settlement.terms.date / f"settlement-{settlement.terms.revision}.json"
