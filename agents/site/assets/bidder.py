"""An asset in the live market: what it would draw at each price, and how to tell it so."""

from dataclasses import dataclass

import numpy as np

from agents.steer.signals import Command, Measurement
from common.market.slots import Day, Vector

# Prices that no market reaches. Only a limit of the site drives its own price this far: at the first, devices
# give up what they merely keep in reserve, and beyond the second even their duties.
URGENT = 1e9
OVERRULING = 1e10
CURVE_POINTS = np.linspace(0.0, 1.0, 9)  # along a range of power; between them a curve is straight
BEYOND_RATING = 1.5  # a power of more than this times an asset's rating is a faulty reading


class Unsteerable(Exception):
    """Its readings are missing or absurd, so the device is left to itself. The text says which."""


@dataclass(frozen=True)
class Curve:
    """Draw never rises with the price, and is level beyond both ends. Negative draw is supply."""

    prices: Vector
    draw_kw: Vector

    @staticmethod
    def fixed(draw_kw: float) -> "Curve":
        return Curve(np.zeros(1), np.array([draw_kw]))

    def at(self, price: float) -> float:
        return float(np.interp(price, self.prices, self.draw_kw))

    def between(self, low: float, high: float) -> "Curve":
        """As if the price never left this range."""
        prices = np.concatenate([[low], self.prices[(low < self.prices) & (self.prices < high)], [high]])
        return Curve(prices, np.interp(prices, self.prices, self.draw_kw))

    def held_at(self, draw_kw: float) -> "Curve":
        """The same duties, and within them this draw at every price of the market."""
        most_kw, least_kw = self.at(-URGENT), self.at(URGENT)
        held_kw, beyond = min(max(draw_kw, least_kw), most_kw), self.prices > URGENT
        return Curve(
            np.concatenate([URGENT * np.array([-1, -0.5, 0.5, 1]), self.prices[beyond]]),
            np.concatenate([[most_kw, held_kw, held_kw, least_kw], self.draw_kw[beyond]]),
        )


@dataclass(frozen=True)
class Prospect:
    """What a site expects of today and tomorrow. Each row of a table is one past day on these tariffs."""

    span: Day
    prices: Vector  # a table: what one more kWh was worth to the site
    surplus_price: Vector  # a table: what it is worth while the community has some to spare
    shortfall_price: Vector  # and while it has to buy
    rest_kw_per_kwh: Vector  # a table: the community's net inflow without its batteries, over their size
    softness: float  # the rise in price over which a device goes from idle to full power


@dataclass(frozen=True)
class Moment:
    seconds: float
    slot: int
    left_hours: float  # of the slot
    tick_hours: float


class Bidder:
    """Its asset's series cover the prospect's two days."""

    # The least time between changes that only the price asks for. Compressors, engines and a car's
    # contactor wear with every start.
    steady_seconds = 600.0
    deadband = 0.03  # of its range: a smaller change is not worth a command
    storage_kwh = 0.0  # if it is a battery
    daily_kwh: float | None = None  # what it must use each day; its level is then what it still needs
    least_on_kw = 0.0  # as of its latest curve, it can draw nothing between zero and this

    def expected_kw(self) -> Vector:
        """By slot: the draw that the site must count on, whatever the price."""
        return np.zeros(1)

    def claim_kw(self) -> Vector:
        """By slot: the most that it can draw on top of that, to do a duty."""
        return np.zeros(1)

    def count_on(self, least_kw: Vector, most_kw: Vector) -> None:
        """By slot: the draw that the wiring is expected to leave it. Comes before it looks ahead."""

    def look_ahead(self, prospect: Prospect, room_kw: Vector) -> None:
        """`room_kw` is its share of what the site's limit leaves. Below zero, the site is over it."""

    def can_do_with(self, room_kw: Vector, moment: Moment, measured: Measurement) -> bool:
        """Whether it could do its duties with this share."""
        return True

    def draw_kw(self, moment: Moment, measured: Measurement) -> float:
        """What it draws now. Raises Unsteerable."""
        raise TypeError(f"{type(self).__name__} has no reading")

    def curve(self, moment: Moment, measured: Measurement) -> Curve:
        """Raises Unsteerable."""
        raise TypeError(f"{type(self).__name__} has no curve")

    def absorbed_kw(self, draw_kw: float) -> float:
        """The part of a draw that only takes up the community's surplus, or makes up its shortfall."""
        return draw_kw if self.storage_kwh else 0.0

    def command(self, draw_kw: float) -> Command:
        raise TypeError(f"{type(self).__name__} takes no command")


def plausible(what: str, value: float | None, least: float, most: float, unit: str) -> float:
    if value is None:
        raise Unsteerable(f"its {what} is missing or stale")
    if not least <= value <= most:
        raise Unsteerable(f"its {what} reads {value:g} {unit}, outside {least:g} to {most:g} {unit}")
    return value


def plausible_power(measured: Measurement, least_kw: float, most_kw: float) -> float:
    slack_kw = (BEYOND_RATING - 1) * max(most_kw, -least_kw)
    return plausible("power", measured.power_kw, least_kw - slack_kw, most_kw + slack_kw, "kW")
