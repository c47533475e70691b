"""The envelopes in which a member has dealt the secret for the blinding, and whom to ask for new ones.

With open contracts one deal serves the whole roster. Sealed envelopes rest on the members' one-time keys, so
a member that starts anew needs another.
"""

from collections.abc import Mapping

from clearinghouse.steer.seating import Seat
from common.market.community import Community
from common.protocol.keys import is_weak_one_time_key
from common.protocol.live import SECRET_BYTES, Attend, Deal, Dealt

_DEALERS_ASKED = 3  # in one tick, so that one which is silent holds nothing up


class Dealing:
    def __init__(self, community: Community) -> None:
        self._names, self._is_sealed = community.names, community.is_sealed
        self._places = {name: place for place, name in enumerate(community.names)}
        self.dealer = ""  # of the secret, or of the last one if that was of no use
        self.dealt: Dealt | None = None
        self._served: Mapping[str, str] = {}  # under seals, the nonces for which the envelopes are
        self._turns = 0
        self._tick, self._asked, self._listed = 0, set[str](), dict[str, str]()

    def serves(self, attend: Attend, name: str) -> bool:
        return self.dealt is not None and (not self._is_sealed or self._served.get(name) == attend.nonce)

    def envelope(self, name: str) -> bytes:
        assert self.dealt is not None
        start = SECRET_BYTES * self._places[name]
        return self.dealt.envelopes[start : start + SECRET_BYTES]

    def ask_caller(self, name: str, tick: int) -> Deal | None:
        """With open contracts, the first who call are asked."""
        if self._tick != tick:
            self._tick, self._asked = tick, set()
        if (
            self._is_sealed
            or self.dealt
            or name in (self.dealer, *self._asked)
            or len(self._asked) >= _DEALERS_ASKED
        ):
            return None
        self._asked.add(name)
        return Deal(tick=tick)

    def ask_for_all(self, seats: Mapping[str, Seat], tick: int) -> dict[str, Deal]:
        """Under seals, once a tick and when all have called. The dealers take turns."""
        if all(self.serves(seat.attend, name) for name, seat in seats.items()):
            return {}
        able = [name for name, seat in seats.items() if seat.tick >= tick and name != self.dealer]
        start, self._turns = self._turns % max(len(able), 1), self._turns + 1
        self._tick, self._asked = tick, set((able[start:] + able[:start])[:_DEALERS_ASKED])
        self._listed = {name: seat.attend.nonce for name, seat in seats.items()}
        deal = Deal.for_nonces(tick, [seats[name].attend if name in seats else None for name in self._names])
        return dict.fromkeys(sorted(self._asked), deal)

    def take(self, name: str, dealt: Dealt) -> None:
        if self._is_sealed:
            is_wanted = (
                name in self._asked and dealt.tick == self._tick and not is_weak_one_time_key(dealt.salt)
            )
        else:
            is_wanted = self.dealt is None and name != self.dealer
        if is_wanted and len(dealt.envelopes) == SECRET_BYTES * len(self._names):
            self.dealer, self.dealt = name, dealt
            if self._is_sealed:
                self._served, self._asked = self._listed, set()
