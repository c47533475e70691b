"""What an agent keeps on disk for one day."""

import contextlib
import datetime as dt
from collections.abc import Iterator
from pathlib import Path

from pydantic import ValidationError

from agents.plan.machine import Outcome, Pledge
from agents.plan.results import RESULT_FORMAT, Document, contradictions, schedule_csv
from common.errors import InputError, trying_to
from common.protocol.agreement import Agreement, load_agreement
from common.protocol.messages import Offer, Released
from common.system.chain import Chain
from common.system.files import DAY_FOLDERS, read_versioned, write_atomically, write_json

PLEDGE_FORMAT = RELEASE_FORMAT = 1


class DayFolder:
    """`result.json` is written last, so where it exists the other files do."""

    def __init__(self, path: Path, name: str, community_file: str | None) -> None:
        """With no `community_file`, as under throw-away keys, only what the run collects is written."""
        self.path, self.name, self._community_file = path, name, community_file
        self._pledge = path / "signed.json"

    @staticmethod
    def pledged_dates(state: Path) -> Iterator[dt.date]:
        for path in state.glob(f"{DAY_FOLDERS}/signed.json"):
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
        if not result or result.get("status") != "agreed" or not (agreement := self.agreement()):
            return None
        if faults := contradictions(result, agreement):
            raise InputError(
                f"{self.path / 'result.json'} contradicts the signed agreement: {'; '.join(faults)}. "
                "Remove it, and the agent writes it again"
            )
        self._remove(self._pledge.name)  # a crash may have left it
        return Outcome(result, agreement)

    def agreement(self) -> Agreement | None:
        return load_agreement(path) if (path := self.path / "agreement.json").exists() else None

    def pledge(self) -> Pledge | None:
        if not self._pledge.exists():
            return None
        data = read_versioned(self._pledge, PLEDGE_FORMAT)
        try:
            offer = Offer.model_validate(data["offer"]) if data.get("offer") else None
            return Pledge(
                data["attempt"], data["root"], self._own(data["if_agreed"]), data["if_alone"], offer
            )
        except KeyError as error:
            raise InputError(f"{self._pledge} is damaged: {error} is missing") from None
        except ValidationError:
            raise InputError(f"{self._pledge} is damaged: its offer cannot be read") from None

    def store_community(self) -> None:
        assert self._community_file is not None
        write_atomically(self.path / "community.toml", self._community_file)

    def store_pledge(self, pledge: Pledge) -> None:
        if self._community_file is None:
            return
        # What an earlier failure left here would now tell a controller the wrong thing.
        self._remove("result.json", "schedule.csv", "report.html")
        self.store_community()
        offer = pledge.offer and pledge.offer.model_dump()
        write_json(self._pledge, {"format": PLEDGE_FORMAT} | vars(pledge) | {"offer": offer})

    def store_release(self, released: Released) -> None:
        """It is this member's proof, should the house ever produce that root as an agreement."""
        if self._community_file is not None:
            proof = {"format": RELEASE_FORMAT, "member": self.name} | released.model_dump(
                include={"date", "root", "signature"}
            )
            write_json(self.path / f"released-{released.root[:16]}.json", proof)
            self._remove(self._pledge.name)

    def store_outcome(self, outcome: Outcome) -> None:
        if self._community_file is None:
            write_json(self.path / "result.json", outcome.result, durable=False)
            return
        if outcome.agreement:
            self.store_community()
            write_json(self.path / "agreement.json", outcome.agreement.model_dump())
            Chain(self.path.parent).add({self.path.name: outcome.agreement.root})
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
            with trying_to(f"remove {self.path / name}"):
                (self.path / name).unlink(missing_ok=True)
