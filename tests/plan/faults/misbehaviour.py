"""Ways for a member to break the protocol: each turns an honest message into what is sent instead."""

import msgpack
import numpy as np

from common.protocol.messages import Answer, Consent, Withdraw, encode
from tests.plan.faults.phases import round_phase


def _with_values(answer, values):
    return [encode(answer.model_copy(update={"values": values}))]


def _first_value(change):
    def tamper(answer, earlier):
        values = np.frombuffer(answer.values, "<f8").copy()
        with np.errstate(all="ignore"):  # masked bytes read as floats hold anything
            values[:1] = change(values[:1])
        return _with_values(answer, values.tobytes())

    return tamper


def _noise(answer, earlier):
    return _with_values(answer, np.random.default_rng(0).bytes(len(answer.values)))


def _replay(answer, earlier):
    return [encode((earlier or answer).model_copy(update={"step": answer.step, "round": answer.round + 1}))]


def _one_watt(answer, earlier):
    """In the contract alone, where nothing is masked."""
    wrong = _first_value(lambda value: value + 0.001)
    return wrong(answer, earlier) if answer.phase == "disclosure" else [encode(answer)]


def _repeated_key(answer, earlier):
    pairs = [("step", 0), *answer.model_dump().items()]
    return [msgpack.Packer().pack_map_pairs(pairs)]


# Each takes the message and the member's answer before it.
_ON_ANSWERS = {
    "silent": lambda answer, earlier: [],
    "nan": _first_value(lambda value: np.nan),
    "noise": _noise,
    "noise_once": _noise,
    "one_watt": _one_watt,
    "repeated_key": _repeated_key,
    "over_limit": _first_value(lambda value: 1e6),
    "white_lie": _first_value(lambda value: value * 0.99 + 0.01),
    "wrong_length": lambda answer, earlier: _with_values(answer, answer.values[:-8]),
    "old_round": lambda answer, earlier: [encode(earlier)] if earlier else [],
    "relabelled_round": _replay,
    "not_msgpack": lambda answer, earlier: [b"\xc1 garbage"],
    "flood": lambda answer, earlier: [encode(answer)] * 400,
}
_ON_CONSENT = {
    "refuses": lambda consent, earlier: [encode(Withdraw(date=consent.date, reason="bad_offer"))],
    "forges": lambda consent, earlier: [encode(consent.model_copy(update={"signature": "0" * 128}))],
    "never_signs": lambda consent, earlier: [],
}
KINDS = (*_ON_ANSWERS, *_ON_CONSENT)
# Under masks the house sees only the sum of these, and has to search for whom to leave out.
HIDDEN_BY_MASKS = ("nan", "noise", "noise_once", "over_limit", "white_lie", "one_watt")


class Misbehaviour:
    """Honest until the given phase, or until signing for the kinds that concern it."""

    def __init__(self, kind, phase="trading"):
        self.kind, self._phase = kind, phase
        self.started = False
        self._earlier = self._once = None

    def __repr__(self):
        return f"Misbehaviour({self.kind!r}, {self._phase!r})"

    def frames(self, message):
        if isinstance(message, Consent) and self.kind in _ON_CONSENT:
            self.started = True
            return _ON_CONSENT[self.kind](message, None)
        if isinstance(message, Answer) and self.kind in _ON_ANSWERS:
            self.started |= round_phase(message) == self._phase
            if self.started and self.kind == "noise_once":
                self._once = self._once or message
            if self.started and self._once in (None, message):
                return _ON_ANSWERS[self.kind](message, self._earlier)
            self._earlier = message
        return [encode(message)]
