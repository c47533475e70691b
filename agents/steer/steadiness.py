"""Keeping the loop from chasing its own echo, and devices from chattering."""

from collections.abc import Collection
from dataclasses import dataclass

from agents.site.assets.bidder import URGENT, Curve
from agents.steer.signals import AssetKey

# Of a change in the flow that it cannot steer, a site takes this much each tick. Its meter and its devices
# report at different times, so each move of a device shows in that flow for a while. Two ticks apart, a loop
# that takes more than 0.6 swings ever wider.
_FOLLOWING = 1 / 3
SETTLED_SECONDS = 300  # in a tick this long every reading has caught up, and no device can chatter
_DEADBAND = 0.03  # of a device's range: a smaller change is not worth a command


class Smoother:
    def __init__(self) -> None:
        self._without: frozenset[AssetKey] | None = None
        self._seconds = self._rest_kw = 0.0

    def follow(self, rest_kw: float, without: Collection[AssetKey], seconds: float) -> float:
        """`rest_kw` is the meter without these devices."""
        if self._without == frozenset(without) and seconds - self._seconds < SETTLED_SECONDS:
            rest_kw = self._rest_kw + _FOLLOWING * (rest_kw - self._rest_kw)
        self._without, self._seconds, self._rest_kw = frozenset(without), seconds, rest_kw
        return rest_kw


@dataclass(frozen=True)
class Setting:
    draw_kw: float
    since: float

    def moved(
        self, wanted_kw: float, curve: Curve, seconds: float, *, may_rise: bool, may_fall: bool
    ) -> "Setting":
        """It stays if the change is small. At a limit of the site, it may err on one side only."""
        most_kw = curve.draw_kw[0] if may_rise else wanted_kw
        least_kw = min(curve.at(URGENT), wanted_kw) if may_fall else wanted_kw
        band_kw = _DEADBAND * (curve.draw_kw[0] - curve.draw_kw[-1])
        if abs(wanted_kw) < band_kw and least_kw <= 0 <= most_kw:
            wanted_kw = 0.0
        elif abs(wanted_kw - self.draw_kw) < band_kw:
            # Pushed by a duty that creeps, it takes a whole step at once.
            push_kw = band_kw * (int(self.draw_kw < least_kw) - int(self.draw_kw > most_kw))
            wanted_kw = min(max(self.draw_kw + push_kw, least_kw), most_kw)
        return self if wanted_kw == self.draw_kw else Setting(float(wanted_kw), seconds)
