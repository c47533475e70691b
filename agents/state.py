"""What an agent keeps on disk for one day."""

import contextlib
import datetime as dt
from collections.abc import Iterator
from pathlib import Path

from agents.machine import Outcome, Pledge
from agents.results import RESULT_FORMAT, Document, schedule_csv
from common.agreement import load_agreement
from common.errors import GridpactError, InputError
from common.files import read_json, write_atomically, write_json

PLEDGE_FORMAT = 1


def read_versioned(path: Path, version: int) -> Document:
    data = read_json(path)
    if not isinstance(data, dict) or type(data.get("format")) is not int:
        raise InputError(f"{path} was not written by gridpact: it has no format number")
    if data["format"] > version:
        raise InputError(f"{path} has format {data['format']}, which needs a newer gridpact")
    return data


class DayFolder:
    """`result.json` is written last, so where it exists the other files do."""

    def __init__(self, path: Path, name: str, community_file: str | None) -> None:
        """With no `community_file`, as under throw-away keys, only what the run collects is written."""
        self.path, self.name, self._community_file = path, name, community_file
        self._pledge = path / "signed.json"

    @staticmethod
    def pledged_dates(state: Path) -> Iterator[dt.date]:
        for path in state.glob("????-??-??/signed.json"):
            with contextlib.suppress(ValueError):
                yield dt.date.fromisoformat(path.parent.name)

    def result(self) -> Document | None:
        """The schedule to follow. There is none while a signature may bind to another."""
        path = self.path / "result.json"
        result = self._own(read_versioned(path, RESULT_FORMAT)) if path.exists() else None
        return result if result and (result.get("status") == "agreed" or not self.may_be_bound) else None

    @property
    def may_be_bound(self) -> bool:
        return self._pledge.exists() or (self.path / "agreement.json").exists()

    def settled(self) -> Outcome | None:
        """The agreement, if an earlier run already received it."""
        result = self.result()
        if not result or result.get("status") != "agreed" or not (self.path / "agreement.json").exists():
            return None
        self._remove(self._pledge.name)  # a crash may have left it
        return Outcome(result, load_agreement(self.path / "agreement.json"))

    def pledge(self) -> Pledge | None:
        if not self._pledge.exists():
            return None
        data = read_versioned(self._pledge, PLEDGE_FORMAT)
        try:
            return Pledge(data["attempt"], data["root"], self._own(data["if_agreed"]), data["if_alone"])
        except KeyError as error:
            raise InputError(f"{self._pledge} is damaged: {error} is missing") from None

    def store_pledge(self, pledge: Pledge) -> None:
        if self._community_file is None:
            return
        # What an earlier failure left here would now tell a controller the wrong thing.
        self._remove("result.json", "schedule.csv", "report.html")
        write_atomically(self.path / "community.toml", self._community_file)
        write_json(self._pledge, {"format": PLEDGE_FORMAT} | vars(pledge))

    def store_outcome(self, outcome: Outcome) -> None:
        if self._community_file is None:
            write_json(self.path / "result.json", outcome.result, durable=False)
            return
        if outcome.agreement:
            write_atomically(self.path / "community.toml", self._community_file)
            write_json(self.path / "agreement.json", outcome.agreement.model_dump())
        if outcome.result:
            write_atomically(self.path / "schedule.csv", schedule_csv(outcome.result, self.name))
            write_json(self.path / "result.json", outcome.result)
            self._remove(self._pledge.name)

    def _own(self, result: Document) -> Document:
        if list(result.get("members", ())) != [self.name]:
            raise InputError(f"{self.path} holds another member's day; give each agent its own --state")
        return result

    def _remove(self, *names: str) -> None:
        for name in names:
            try:
                (self.path / name).unlink(missing_ok=True)
            except OSError as error:
                raise GridpactError(f"cannot remove {self.path / name}: {error.strerror}") from None
