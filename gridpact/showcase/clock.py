"""The time that all parties of the demo share."""

from dataclasses import dataclass
from pathlib import Path

from common.system.files import write_atomically


@dataclass(frozen=True)
class FileClock:
    """Epoch seconds in a file. They stand still until someone sets them."""

    path: Path

    def __call__(self) -> float:
        return float(self.path.read_text())

    def set(self, seconds: float) -> None:
        write_atomically(self.path, repr(float(seconds)), durable=False)
