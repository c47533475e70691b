"""Numbers as a page shows them."""


def money(amount: float, decimals: int = 2) -> str:
    """With a true minus sign, and never a negative zero."""
    return f"{amount:z,.{decimals}f}".replace("-", "−")


def figure(value: float) -> str:
    """A power or an energy, to about three digits."""
    size = abs(value)
    return money(value, 0 if size >= 99.95 or size < 0.005 else 1 if size >= 0.995 else 2)
