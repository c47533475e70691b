"""chain.json: every agreed day of a state folder, each linked to those before it by a hash.

A day that vanishes from the folder is still named here, and one that is cut from here breaks the links.
"""

import hashlib
from pathlib import Path

from common.errors import InputError
from common.system.files import read_versioned, write_json
from common.system.logs import log

CHAIN_FILE = "chain.json"
CHAIN_FORMAT = 1


def _link(previous: str, date: str, root: str) -> str:
    return hashlib.sha256(f"gridpact chain 1 {previous} {date} {root}".encode()).hexdigest()


class Chain:
    """A folder with no such file has an empty one."""

    def __init__(self, state: Path, file: str = CHAIN_FILE) -> None:
        self.path = state / file
        self.roots: dict[str, str] = {}  # by date
        self.fault: str | None = None
        self._days: list[dict[str, str]] | None = []
        self._head = ""
        if self.path.exists():
            self._read()

    def _read(self) -> None:
        try:
            data = read_versioned(self.path, CHAIN_FORMAT)
            self._days, self._head, link = list(data["days"]), data["head"], ""
            for day in self._days:
                self.roots[str(day["date"])] = str(day["root"])
                if day["link"] != (link := _link(link, day["date"], day["root"])) and not self.fault:
                    self.fault = f"{self.path} has lost or changed a day, before {day['date']}"
            if link != self._head and not self.fault:
                self.fault = f"{self.path} has lost its last day"
        except InputError as error:
            self._days, self.fault = None, str(error)
        except (KeyError, TypeError):
            self._days, self.fault = None, f"{self.path} is damaged"

    def add(self, roots: dict[str, str]) -> None:
        """A date's first root stays, and so does a break in the links."""
        new = {date: root for date, root in sorted(roots.items()) if date not in self.roots}
        if new and self._days is None:
            log.error(f"{self.fault}; restore it from a backup, or remove it to begin a new one")
        elif new and self._days is not None:
            days, head = list(self._days), self._head
            for date, root in new.items():
                days.append({"date": date, "root": root, "link": (head := _link(head, date, root))})
            write_json(self.path, {"format": CHAIN_FORMAT, "head": head, "days": days})
            self._days, self._head = days, head
        self.roots |= new
