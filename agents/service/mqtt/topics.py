"""The topics that an agent owns."""

import hashlib
from dataclasses import dataclass
from urllib.parse import quote

from agents.site.mqtt import Mqtt, upsets_brokers
from agents.steer.signals import AssetKey

_TAG_DIGITS = 14  # with "gridpact", within the 23 characters of a client's name that every broker takes


def tag(text: str) -> str:
    """Stands for a user's text where only letters and digits may."""
    return hashlib.sha256(text.encode()).hexdigest()[:_TAG_DIGITS]


def _level(name: str) -> str:
    return "".join(quote(c, safe="") if c in "/+#%" or upsets_brokers(c) else c for c in name)


@dataclass(frozen=True)
class Topics:
    prefix: str
    discovery_prefix: str

    @staticmethod
    def of(table: Mqtt, member: str) -> "Topics":
        return Topics(table.prefix or f"gridpact/{_level(member)}", table.discovery_prefix)

    @property
    def identity(self) -> str:
        """Of the client and of the device in Home Assistant. It lasts as long as the prefix."""
        return f"gridpact{tag(self.prefix)}"

    @property
    def availability(self) -> str:
        return f"{self.prefix}/availability"

    @property
    def status(self) -> str:
        return f"{self.prefix}/status"

    @property
    def plan(self) -> str:
        return f"{self.prefix}/plan"

    @property
    def switch(self) -> str:
        return f"{self.prefix}/advice_only"

    @property
    def set_switch(self) -> str:
        return f"{self.switch}/set"

    @property
    def discovery(self) -> str:
        return f"{self.discovery_prefix}/device/{self.identity}/config"

    @property
    def home_assistant(self) -> str:
        return f"{self.discovery_prefix}/status"

    def command(self, device: AssetKey) -> str:
        return f"{self.prefix}/{device.kind}/{_level(device.name)}/command"
