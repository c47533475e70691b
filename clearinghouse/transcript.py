"""A record of everything that the house received, as the house can read it."""

import json
import math
import os
import re
from pathlib import Path
from typing import Any, Self

import numpy as np

from common.errors import GridpactError, InputError
from common.masking import from_fixed_point
from common.messages import Answer, ToHouse

FORMAT = 1
_PHASES = {"hello": "join", "ready": "join", "consent": "signing", "withdraw": "end", "received": "end"}


def _is_transcript(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(64)
    return not start or re.match(rb'\{"format": \d+, "member": ', start) is not None


class Transcript:
    """JSON lines that only their owner can read: a bilateral transcript shows a lot about each site."""

    def __init__(self, path: Path, *, append: bool) -> None:
        self._path = path
        try:
            if path.is_dir() or (path.is_file() and not _is_transcript(path)):
                raise InputError(f"{path} exists and is no transcript; choose another name for --transcript")
            if path.is_file():
                path.chmod(0o600)
            path.parent.mkdir(parents=True, exist_ok=True)
            flags = os.O_WRONLY | os.O_CREAT | (os.O_APPEND if append else os.O_TRUNC)
            self._file = os.fdopen(os.open(path, flags, 0o600), "wb", buffering=0)
        except OSError as error:
            raise GridpactError(f"cannot write {path}: {error.strerror}") from None

    def heard(self, member: str, message: ToHouse, *, pool: bool) -> None:
        line: dict[str, Any] = {"phase": _PHASES.get(message.type), "round": 0, "values": []}
        line |= message.model_dump()
        if isinstance(message, Answer):
            raw = message.values
            line["masked"] = masked = pool and message.phase != "disclosure"
            values = from_fixed_point(raw) if masked else np.frombuffer(raw[: len(raw) // 8 * 8], "<f8")
            line["values"] = [value if math.isfinite(value) else None for value in values.tolist()]
        self._write(member, line)

    def garbled(self, member: str, problem: str) -> None:
        self._write(member, {"phase": "garbled", "round": 0, "values": [], "problem": problem})

    def _write(self, member: str, line: dict[str, Any]) -> None:
        data = json.dumps({"format": FORMAT, "member": member} | line, ensure_ascii=False).encode() + b"\n"
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            raise GridpactError(f"cannot write {self._path}: {error.strerror}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()
