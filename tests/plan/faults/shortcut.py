"""A house that goes straight for a member's disclosure."""

import numpy as np

from common.protocol.messages import Answer, Round, to_bytes

SLOTS = 24


def requests(answered, trading_rounds, payment_rounds):
    """What follows a pool's first answer. The price stays where it began, and nothing is trimmed."""
    price = np.full(SLOTS, 0.2)
    rounds = [("trading", number, price) for number in range(2, trading_rounds + 1)]
    rounds += [("trimming", trading_rounds, values) for values in ([], [*np.ones(2 * SLOTS), *price])]
    rounds += [("payment", number, [0.0, 1.0]) for number in range(1, payment_rounds + 1)]
    for step, (phase, number, values) in enumerate([*rounds, ("disclosure", 1, [])], answered.step + 1):
        header = {"date": answered.date, "attempt": answered.attempt, "step": step}
        yield Round(
            **header,
            phase=phase,
            round=number,
            values=to_bytes(np.array(values)),
            relaxation=1.0 + (phase == "payment"),
        )


def disclosed(actions):
    return [each for each in actions if isinstance(each, Answer) and each.phase == "disclosure"]
