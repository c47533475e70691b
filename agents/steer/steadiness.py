"""Keeping the loop from chasing its own echo, and devices from chattering."""

from collections import deque
from collections.abc import Collection
from dataclasses import dataclass

from agents.site.assets.bidder import URGENT, Curve
from agents.steer.signals import AssetKey

_FOLLOWING = 1 / 3  # of a change in the flow that it cannot steer, each tick, so that a flicker is not chased
_ECHO_TICKS = 6  # two for a command to take effect, two for it to be read, and the ticks at either end
SETTLED_SECONDS = 300  # in a tick this long every reading has caught up, and no device can chatter


class Smoother:
    """Follows the flow that a site cannot steer, which is its meter without its devices.

    Those report at different times, so each move of a device shows in that flow for a few ticks. A change
    that the site's own latest commands could explain is therefore left out.
    """

    def __init__(self) -> None:
        self._without: frozenset[AssetKey] | None = None
        self._seconds = self._rest_kw = 0.0
        self._ordered_kw: deque[float] = deque([0.0], _ECHO_TICKS)

    def follow(self, rest_kw: float, without: Collection[AssetKey], seconds: float) -> tuple[float, float]:
        """Returns the flow to count on, and the surge that it has yet to follow."""
        surge_kw = 0.0
        if self._without == frozenset(without) and seconds - self._seconds < SETTLED_SECONDS:
            change_kw, echo_kw = rest_kw - self._rest_kw, max(self._ordered_kw) - min(self._ordered_kw)
            change_kw -= min(max(change_kw, -echo_kw), echo_kw)
            rest_kw, surge_kw = self._rest_kw + _FOLLOWING * change_kw, (1 - _FOLLOWING) * change_kw
        self._without, self._seconds, self._rest_kw = frozenset(without), seconds, rest_kw
        return rest_kw, surge_kw

    def ordered(self, draw_kw: float) -> None:
        self._ordered_kw.append(draw_kw)


@dataclass(frozen=True)
class Setting:
    draw_kw: float
    since: float

    def moved(
        self,
        wanted_kw: float,
        curve: Curve,
        deadband: float,
        seconds: float,
        *,
        may_rise: bool,
        may_fall: bool,
    ) -> "Setting":
        """It stays if the change is small. At a limit of the site, it may err on one side only."""
        most_kw = curve.draw_kw[0] if may_rise else wanted_kw
        least_kw = min(curve.at(URGENT), wanted_kw) if may_fall else wanted_kw
        band_kw = deadband * (curve.draw_kw[0] - curve.draw_kw[-1])
        if abs(wanted_kw) < band_kw / 2 and least_kw <= 0 <= most_kw:
            wanted_kw = 0.0
        elif abs(wanted_kw - self.draw_kw) < band_kw:
            # Pushed by a duty that creeps, it takes half a step at once.
            push_kw = band_kw / 2 * (int(self.draw_kw < least_kw) - int(self.draw_kw > most_kw))
            wanted_kw = min(max(self.draw_kw + push_kw, least_kw), most_kw)
        return self if wanted_kw == self.draw_kw else Setting(float(wanted_kw), seconds)
