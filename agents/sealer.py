"""A member's side of sealing, in the plan and on meters. It writes its own line, which never leaves it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np
from pydantic import ValidationError

from common.errors import GridpactError, ProtocolError
from common.market.community import Community
from common.market.rounding import Claim
from common.market.slots import Vector
from common.protocol.agreement import Line
from common.protocol.amounts import ENERGY_DECIMALS, TICKS_PER_UNIT, Owed, whole
from common.protocol.commitments import cancelling_blinding, scalar_text
from common.protocol.keys import derive
from common.protocol.masking import Masks
from common.protocol.messages import Round
from common.protocol.phases import Size, Values
from common.protocol.sealing import MAX_ROUNDING_ROUNDS, Cutoff, Cutoffs, Lost, Sealed, Served, Tallied
from common.protocol.seals import (
    ROUNDING_DECIMALS,
    Blindings,
    Seal,
    Sealing,
    Tally,
    seal_money,
    seal_tally,
    seal_trade,
    trade_steps,
)
from common.protocol.settlement import Due

_MAY_FOLLOW = {
    "closing": (None,),
    "rounding": ("closing", "rounding"),
    "tallying": ("closing", "rounding"),
    "sealing": ("tallying",),
}
_Line = TypeVar("_Line", Line, Due)


@dataclass(frozen=True)
class Stake:
    """What the rounds have come to for one member."""

    trade_kw: Vector
    owed: Owed  # with the payment not yet rounded
    ceiling: float  # of the payment
    certificate: Mapping[str, int] = field(default_factory=dict)  # in a plan: its keys of the `Tally`
    contract: Blindings | None = None  # on meters: of its day-ahead line


class Sealer(Generic[_Line]):
    def __init__(
        self,
        community: Community,
        name: str,
        stake: Stake,
        masks: Masks,
        write_line: Callable[[float, Blindings], _Line],  # given the rounded payment
    ) -> None:
        self._name, self._stake, self._masks = name, stake, masks
        self._write_line: Callable[[float, Blindings], _Line] = write_line
        rank = sorted(community.names).index(name)
        self._claim = Claim(stake.owed.payment, stake.ceiling, rank, len(community.names))
        self._size, self._trade = Size.settling(len(stake.trade_kw)), trade_steps(stake.trade_kw.tolist())
        self._phase: str | None = None
        self._roundings = 0
        self._owed, self._tally, self._seal = stake.owed, Tally(), Seal("", "", "")
        self.line: _Line | None = None

    def answer(self, request: Round) -> Values:
        self._roundings += request.phase == "rounding"
        if self._phase not in _MAY_FOLLOW.get(request.phase, ()) or self._roundings > MAX_ROUNDING_ROUNDS:
            raise ProtocolError(f"a {request.phase} round out of turn")
        self._phase = request.phase
        match request.phase:
            case "closing":
                return Lost(self._claim.lost)
            case "rounding":
                return Served(self._claim.served(Cutoffs.read(request.values, self._size).places))
            case "tallying":
                self._round(Cutoff.read(request.values, self._size).place)
                return Tallied.of(self._trade, self._tally)
            case _:
                return self._sealed()

    def is_in(self, sealing: Sealing | None, members: Sequence[str]) -> bool:
        """Whether these are the terms of the rounds that this member saw, with its own seal."""
        return (
            sealing is not None
            and sealing.view == self._masks.view
            and sealing.by_member(members)[self._name] == self._seal
        )

    def _round(self, cutoff: float) -> None:
        gained = int(self._claim.served(np.array(cutoff)))
        self._owed = owed = self._owed._replace(payment=(self._claim.rounded_down + gained) / TICKS_PER_UNIT)
        taken, given = whole(owed.taken_kwh, ENERGY_DECIMALS), whole(owed.given_kwh, ENERGY_DECIMALS)
        try:
            self._tally = Tally(
                network_fee=owed.money.network_fee,
                vat=owed.money.vat,
                taken=taken,
                given=given,
                traders=int(self._stake.trade_kw.any()),
                rounding=whole(gained - self._claim.lost, ROUNDING_DECIMALS),
                **self._stake.certificate,
            )
        except ValidationError:
            raise GridpactError("an amount of this member's day is too large for a seal") from None

    def _sealed(self) -> Sealed:
        pairs, view, contract = self._masks.pairs, self._masks.view, self._stake.contract
        trade, money, tally = (
            cancelling_blinding(pairs, f"gridpact {part} blinding 1".encode()) for part in Seal._fields
        )
        money += contract.closing(view) if contract else 0
        kept = [(sign, derive(secret, b"gridpact closing secret 1").hex()) for sign, secret in pairs]
        kept = kept if self._stake.certificate else []
        blindings = Blindings(
            trade=scalar_text(trade),
            money=scalar_text(money),
            added=[secret for sign, secret in kept if sign > 0],
            subtracted=[secret for sign, secret in kept if sign < 0],
        )
        self._seal = Seal(
            seal_trade(self._trade, trade),
            seal_money(self._owed.money, money),
            seal_tally(self._tally, tally),
        )
        self.line = self._write_line(self._owed.payment, blindings)
        return Sealed.of(self.line.digest(), view, self._seal)
