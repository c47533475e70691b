"""The advice-only switch. The site file and the owner can both move it, and the later one counts."""

import contextlib
import json
from dataclasses import dataclass

from agents.service.mqtt.payloads import FORMAT, encode
from common.system.logs import log

_WORDS = {b"on": True, b"true": True, b"1": True, b"off": False, b"false": False, b"0": False}


@dataclass
class AdviceSwitch:
    in_file: bool
    moved_to: bool | None = None

    @property
    def on(self) -> bool:
        return self.in_file if self.moved_to is None else self.moved_to

    def payload(self) -> str:
        """Retained, so that the broker remembers it for the agent's next run."""
        return encode(advice_only=self.on, site_file=self.in_file)

    def recall(self, payload: bytes) -> None:
        with contextlib.suppress(ValueError, RecursionError, LookupError, TypeError):
            kept = json.loads(payload)
            if self.moved_to is None and kept["format"] == FORMAT and kept["site_file"] is self.in_file:
                self.moved_to = kept["advice_only"] is not False

    def move(self, payload: bytes) -> None:
        position = _WORDS.get(payload.strip().lower())
        if position is None:
            log.warning("the advice-only switch takes ON or OFF, and stays as it was")
            return
        self.moved_to = position
        log.info("advice only: devices are left to themselves" if position else "devices are now steered")
