"""The steps in which money and energy are counted."""

import math
from fractions import Fraction
from typing import NamedTuple

TICKS_PER_UNIT = 10_000  # payments are whole multiples of 0.0001
BALANCE_KW = 1e-6
# Charges, energies and trades are signed as floats. Bills and seals take each to these decimals once, and
# only add from then on.
MONEY_DECIMALS, ENERGY_DECIMALS, POWER_DECIMALS = 9, 6, 9


def ticks(amount: float) -> int:
    return round(amount * TICKS_PER_UNIT)


def whole(amount: float, decimals: int) -> int:
    """In units of the last decimal, to the nearest."""
    return round(Fraction(amount) * Fraction(10) ** decimals)


def same_amount(one: float, other: float) -> bool:
    """Equal, but for the order in which floats were added."""
    return math.isclose(one, other, rel_tol=1e-12, abs_tol=1e-9)


class Money(NamedTuple):
    """What a bill counts: the payment in ticks, and the charges to `MONEY_DECIMALS`."""

    payment: int = 0
    network_fee: int = 0
    vat: int = 0

    def plus(self, other: "Money", sign: int = 1) -> "Money":
        return Money(*(own + sign * more for own, more in zip(self, other, strict=True)))


class Owed(NamedTuple):
    """One member's totals for the day. Positive money is paid."""

    taken_kwh: float
    given_kwh: float
    payment: float  # to the other members; after a settlement, with the day-ahead payment
    network_fee: float
    vat: float

    @property
    def money(self) -> Money:
        return Money(
            ticks(self.payment), whole(self.network_fee, MONEY_DECIMALS), whole(self.vat, MONEY_DECIMALS)
        )
