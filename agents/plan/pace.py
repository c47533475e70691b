"""The order in which a member lets the house ask. Its last answer binds it, so none may be skipped."""

from common.errors import ProtocolError
from common.protocol.messages import FEWEST_TRADING_ROUNDS, MAX_TRIES, PATIENT_ROUNDS, PhaseName, Round

_MAY_FOLLOW: dict[str, tuple[str | None, ...]] = {
    "trading": (None, "trading", "trimming"),
    "trimming": ("trading", "trimming"),
    "payment": ("trimming", "payment"),
}


class Pace:
    """It refuses only what no house of any release does."""

    def __init__(self, is_sealed: bool = False) -> None:
        self.last_phase = "closing" if is_sealed else "disclosure"
        self._may_follow = _MAY_FOLLOW | {self.last_phase: ("payment",)}
        self.phase: PhaseName | None = None
        self._rounds = {"trading": 0, "payment": 0}
        self._tries = self._last_try = 0

    def admit(self, request: Round) -> bool:
        """Returns whether the request is the first of its phase."""
        phase, first = request.phase, request.phase != self.phase
        if self.phase not in self._may_follow.get(phase, ()):
            raise ProtocolError(f"a {phase} round out of turn")
        if phase in self._rounds:
            self._rounds[phase] += 1
            if request.round != self._rounds[phase]:
                raise ProtocolError(f"{phase} round {request.round} where {self._rounds[phase]} was due")
        elif phase == "trimming" and first:
            if self._rounds["trading"] - self._last_try < FEWEST_TRADING_ROUNDS:
                raise ProtocolError(f"a trimming after fewer than {FEWEST_TRADING_ROUNDS} trading rounds")
            self._tries, self._last_try = self._tries + 1, self._rounds["trading"]
        self.phase = phase
        return first

    @property
    def may_be_overruled(self) -> bool:
        """Whether the house may finish although a member says that it is not ready."""
        return self._tries >= MAX_TRIES or self._rounds["trading"] >= PATIENT_ROUNDS
