"""From exact amounts that sum to zero to amounts that a bank can move, and that still do."""

import math
from collections.abc import Mapping
from decimal import Decimal
from fractions import Fraction

from iso4217 import Currency


def minor_decimals(currency: str) -> int | None:
    """The places of a currency's minor unit, if ISO 4217 gives it one."""
    try:
        return Currency(currency.strip().upper()).exponent
    except ValueError:
        return None


def round_together(amounts: Mapping[str, Decimal], decimals: int) -> dict[str, int]:
    """Minor units, by largest remainder: round all down, then up again those that lost most.

    Each moves by less than one unit, so whole amounts stay as they are. Equal remainders go by name.
    """
    exact = {party: Fraction(amount) * 10**decimals for party, amount in amounts.items()}
    if sum(exact.values()):
        raise ValueError("the amounts do not sum to zero")
    units = {party: math.floor(amount) for party, amount in exact.items()}
    by_loss = sorted(units, key=lambda party: (units[party] - exact[party], party))
    for party in by_loss[: -sum(units.values())]:
        units[party] += 1
    return units
