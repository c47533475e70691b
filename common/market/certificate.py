"""When trades count as proved good. The house decides by it, and sealed members check that it did."""

from common.market.sharing import worth_sharing

GAP_TOLERANCE = 3e-4  # of the gain
GAP_NOISE, GAP_NOISE_SHARE = 2e-5, 1e-9  # the solvers' own error: in money, and of the money scale


def is_proved(gain: float, gap: float, noise: float, members: int, *, stands: bool) -> bool:
    """Unless the plans stand, nobody trades, and `gap` is that of standing alone."""
    return gap <= GAP_TOLERANCE * abs(gain) + noise if stands else not worth_sharing(gap - noise, members)
