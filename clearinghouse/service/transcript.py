"""A record of everything that the house received, as the house can read it."""

import contextlib
import json
import math
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from common.errors import InputError, trying_to
from common.protocol.live import Bid, LiveToHouse
from common.protocol.masking import from_fixed_point
from common.protocol.messages import CLEAR_PHASES, Answer, ToHouse

FORMAT = 1
_PHASES = {
    "hello": "join",
    "call": "join",
    "inquiry": "join",
    "ready": "join",
    "consent": "signing",
    "opened": "billing",
    "withdraw": "end",
    "received": "end",
}


def _is_transcript(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(64)
    return not start or re.match(rb'\{"format": \d+, "member": ', start) is not None


class Transcript(contextlib.AbstractContextManager["Transcript"]):
    """JSON lines that only their owner can read: a bilateral transcript shows a lot about each site."""

    @staticmethod
    def at(path: Path | None, *, append: bool) -> contextlib.AbstractContextManager["Transcript | None"]:
        return Transcript(path, append) if path else contextlib.nullcontext()

    def __init__(self, path: Path, append: bool) -> None:
        self._path = path
        with trying_to(f"write {path}"):
            if path.is_dir() or (path.is_file() and not _is_transcript(path)):
                raise InputError(f"{path} exists and is no transcript; choose another name for --transcript")
            if path.is_file():
                path.chmod(0o600)
            path.parent.mkdir(parents=True, exist_ok=True)
            flags = os.O_WRONLY | os.O_CREAT | (os.O_APPEND if append else os.O_TRUNC)
            self._file = os.fdopen(os.open(path, flags, 0o600), "wb", buffering=0)

    def heard(self, member: str, message: ToHouse, *, pool: bool) -> None:
        line: dict[str, Any] = {"phase": _PHASES.get(message.type, "recovery"), "round": 0, "values": []}
        for key, value in message.model_dump().items():
            line[key] = value.decode(errors="replace") if isinstance(value, bytes) else value
        if isinstance(message, Answer):
            raw = message.values
            line["masked"] = masked = pool and message.phase not in CLEAR_PHASES
            values = from_fixed_point(raw) if masked else np.frombuffer(raw[: len(raw) // 8 * 8], "<f8")
            line["values"] = [value if math.isfinite(value) else None for value in values.tolist()]
        self._write(member, line)

    def heard_live(self, member: str, message: LiveToHouse) -> None:
        line: dict[str, Any] = {"phase": "live", "round": 0, "values": []}
        for key, value in message.model_dump().items():
            line[key] = value.hex() if isinstance(value, bytes) else value
        if isinstance(message, Bid):
            line |= {"masked": True, "values": from_fixed_point(message.values).tolist()}
        self._write(member, line)

    def garbled(self, member: str, problem: str) -> None:
        self._write(member, {"phase": "garbled", "round": 0, "values": [], "problem": problem})

    def _write(self, member: str, line: dict[str, Any]) -> None:
        data = json.dumps({"format": FORMAT, "member": member} | line, ensure_ascii=False).encode() + b"\n"
        with trying_to(f"write {self._path}"):
            while data:
                data = data[self._file.write(data) :]

    def __exit__(self, *_: object) -> None:
        self._file.close()
