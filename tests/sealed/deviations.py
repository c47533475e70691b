"""Houses that break the protocol. Each skips its own checks, so only the members can stop it."""

import contextlib
from unittest import mock

import numpy as np

from clearinghouse.plan import negotiation, trading
from clearinghouse.rounds import sealing
from clearinghouse.rounds.attempt import Attempt
from clearinghouse.rounds.dialogue import POOL
from clearinghouse.settle import reckoning
from common.protocol.masking import Masks
from common.protocol.messages import to_bytes
from common.protocol.phases import DISCLOSURE, TOTALS, Values
from common.protocol.sealing import Sealed
from common.protocol.seals import Sealing

SLOTS = 24


class Unchecked(Sealing):
    def faults(self, *_, **__):
        return []


@contextlib.contextmanager
def patched(*patches):
    with contextlib.ExitStack() as stack:
        for owner, name, value in ((sealing, "Sealing", Unchecked), *patches):
            stack.enter_context(mock.patch.object(owner, name, value))
        yield


def misreads(phase, change):
    """It goes on as if the members' sum in each round of that phase had been another."""
    real = Attempt._answers

    def answers(self):
        found = real(self)
        if self.poll.phase == phase and POOL in found:
            change(found[POOL])
        return found

    return Attempt, "_answers", answers


def adding(place, amount):
    def change(values):
        values[place] += amount

    return change


def takes_the_trades_as_balanced():
    def balance(values):
        values[SLOTS : 2 * SLOTS] = values[:SLOTS]

    return patched(misreads("trimming", balance), (trading, "proved", lambda *_: True))


def halves_the_trades(*, owns_up):
    """Both sides shrink alike, so the lines balance, and half of the gain is lost."""

    def hide_the_gap(values):
        if len(values) > 2 * SLOTS and not owns_up:
            values[2 * SLOTS + 1] = 0

    real = Attempt._ask

    def ask(self, poll):
        if poll.phase == "trimming" and len(poll.values[POOL]) and not len(self.poll_before.values[POOL]):
            poll.values[POOL][: 2 * SLOTS] *= 0.5
        self.poll_before = poll
        real(self, poll)

    return patched(
        misreads("trimming", hide_the_gap), (Attempt, "_ask", ask), (trading, "proved", lambda *_: True)
    )


def tells_apart(phase, place, step):
    """The first member hears a higher number and the second a lower, which leaves the sum as it was.

    Masks alone would turn that round into noise, so this house is also given the answers in the clear.
    """
    real_ask, real_parts, views = Attempt._ask, Sealed.parts, []

    def ask(self, poll):
        real_ask(self, poll)
        views.clear()
        for name, sign in zip(self.members, (1, -1), strict=False) if poll.phase == phase else ():
            values = poll.values[POOL].copy()
            values[place] += sign * step
            self.awaited[name] = self.awaited[name].model_copy(update={"values": to_bytes(values)})

    def parts(self):
        line_hash, view, seal = real_parts(self)
        views.append(view)
        return line_hash, views[0], seal

    real_hide = Masks.hide

    def hide(self, values, request):
        with mock.patch.object(self, "pairs", [] if request.phase == phase else self.pairs):
            return real_hide(self, values, request)

    return patched((Attempt, "_ask", ask), (Sealed, "parts", parts), (Masks, "hide", hide))


def skips(phase):
    """It makes up the answers of that phase, and asks nobody."""
    real = Attempt._ask

    def ask(self, poll):
        while poll.phase == phase:
            made_up = {bidder: np.zeros(length) for bidder, length in poll.answer_lengths.items()}
            poll = self.poll = self._dialogue.send(made_up)
        real(self, poll)

    return patched((Attempt, "_ask", ask), (sealing, "total", lambda *_: ""))


def asks_in_the_clear():
    def disclosure(bidders, *_, **__):
        yield from bidders.ask(DISCLOSURE, 1, dict.fromkeys(bidders.members, Values()))

    real = negotiation.find_payments

    def find_payments(bidders, *more, **keys):
        yield from real(bidders, *more, **keys)
        yield from disclosure(bidders)

    return patched((negotiation, "find_payments", find_payments), (reckoning, "METER_CLOSING", TOTALS))


def hands_out_its_own_keys():
    """It would know their secrets, and with a stolen roster key later the masks."""
    real = Attempt._ask

    def ask(self, poll):
        self._nonces = {
            name: nonce.model_copy(update={"value": "09" * 32}) for name, nonce in self._nonces.items()
        }
        real(self, poll)

    return patched((Attempt, "_ask", ask))


# Each with the words in which a member refuses it.
IN_THE_PLAN = {
    "lies about the trades": (
        takes_the_trades_as_balanced,
        "trades do not sum to zero",
    ),
    "lies about the payments": (
        lambda: patched(misreads("payment", adding(0, 0.5))),
        "payments do not sum to zero",
    ),
    "lies about the rounding": (
        lambda: patched(misreads("closing", adding(0, 1.0))),
        "payments do not sum to zero",
    ),
    "lies about the fees": (lambda: patched(misreads("tallying", adding(-9, 7))), "totals are not the sums"),
    "lies about the gap": (lambda: halves_the_trades(owns_up=False), "gap is not the members' sum"),
    "finishes unproved": (lambda: halves_the_trades(owns_up=True), "do not prove its trades good"),
    "tells different prices": (lambda: tells_apart("payment", 0, 0.25), "not the outcome of the rounds"),
    "hands out its own keys": (hands_out_its_own_keys, "no nonce that"),
    "asks in the clear": (asks_in_the_clear, "a disclosure round out of turn"),
    **{
        f"skips {phase}": (lambda phase=phase: skips(phase), words)
        for phase, words in {
            "trimming": "a payment round out of turn",
            "payment": "a closing round out of turn",
            "closing": "a tallying round out of turn",
            "tallying": "a sealing round out of turn",
        }.items()
    },
}
ON_METERS = {
    "lies about the shares": (
        lambda: patched(
            (reckoning, "find_share", lambda sides: np.zeros(SLOTS)), (reckoning, "BALANCE_KW", np.inf)
        ),
        "trades do not sum to zero",
    ),
    "lies about the rounding": IN_THE_PLAN["lies about the rounding"],
    "lies about the fees": IN_THE_PLAN["lies about the fees"],
    "tells different prices": (lambda: tells_apart("pricing", 0, 1), "a settlement that cannot be signed"),
    "asks in the clear": IN_THE_PLAN["asks in the clear"],
    "skips pricing": (lambda: skips("pricing"), "a sharing round out of turn"),
    "skips tallying": IN_THE_PLAN["skips tallying"],
}
