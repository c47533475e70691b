"""The bundled communities."""

from enum import StrEnum
from pathlib import Path


class Example(StrEnum):
    STARTER = "starter"
    THREE_MICROGRIDS = "three-microgrids"
    VILLAGE = "village"
    STREET = "street"

    @property
    def folder(self) -> Path:
        return Path(__file__).parent / self.value


DEMO_DATES = {
    Example.STARTER: "2026-06-01",
    Example.THREE_MICROGRIDS: "2016-01-18",
    Example.VILLAGE: "2016-04-12",
    Example.STREET: "2016-08-29",
}
