"""A trader that seals its line where an open one would disclose it."""

from collections.abc import Sequence

import numpy as np

from agents.plan.trader import Trader
from agents.sealer import Sealer, Stake
from agents.site.prepare import PreparedSite
from common.errors import ProtocolError
from common.market.certificate import GAP_NOISE, GAP_NOISE_SHARE, is_proved
from common.market.community import Community
from common.market.slots import Day
from common.protocol.agreement import Line, Terms, draft_line
from common.protocol.amounts import MONEY_DECIMALS, whole
from common.protocol.excerpts import member_count
from common.protocol.masking import Masks
from common.protocol.messages import Round
from common.protocol.phases import Deliverable, PaymentPrices, TradeBid, Values
from common.protocol.seals import Blindings


class SealedTrader(Trader):
    def __init__(
        self,
        community: Community,
        name: str,
        members: Sequence[str],
        site: PreparedSite,
        noise: np.random.Generator | None,
        day: Day,
        salt: str,
    ) -> None:
        super().__init__(community, name, members, site, noise)
        self._day, self._salt = day, salt
        self._money_scale = 0.0
        self._delivered: Deliverable | None = None  # its answer to the last trimming
        self._is_idle_day = False
        self._sealer: Sealer[Line] | None = None

    def answer_under(self, request: Round, masks: Masks) -> Values:
        if request.phase == "closing" and self._sealer is None:
            self._pace.admit(request)
            self._sealer = self._close(masks)
        if self._sealer:
            return self._sealer.answer(request)
        answer = self.answer(request)
        if isinstance(answer, TradeBid):
            self._money_scale, self._delivered = answer.money_scale, None
        elif isinstance(answer, Deliverable):
            self._delivered = answer
        elif request.phase == "payment":
            self._is_idle_day |= not PaymentPrices.read(request.values, self._size).shares.any()
        return answer

    def own_line(self, terms: Terms) -> Line:
        """For terms whose seals add up. Raises unless they are the outcome of the rounds that it saw."""
        sealer, sealed = self._sealer, terms.sealed
        if not (sealer and sealer.line and sealed):
            raise ProtocolError("an offer before this member has sealed its line")
        totals, count, unit = sealed.totals, member_count(terms), 10.0**-MONEY_DECIMALS
        gain, gap, error = unit * totals.gain, unit * totals.gap, unit * count
        noise = GAP_NOISE + unit * totals.solver_noise + 2 * error
        own_slots = np.array(sealer.line.trade_kw) != 0
        checks = {
            "it is not the outcome of the rounds that this member saw": sealer.is_in(sealed, terms.members)
            and (not self._ports or terms.price_per_kwh == self._prices[0].tolist())
            and bool(np.array(sealed.traded)[own_slots].all()),
            "its optimality gap is not the members' sum": np.isclose(
                terms.optimality_gap, max(gap, 0.0), rtol=1e-9, atol=error
            ),
            "the members' sums do not prove its trades good": is_proved(
                gain, gap, noise, count, stands=not self._is_idle_day
            )
            or self._pace.may_be_overruled,
        }
        if fault := next((fault for fault, passed in checks.items() if not passed), None):
            raise ProtocolError(f"an offer that cannot be signed: {fault}")
        return sealer.line

    def _close(self, masks: Masks) -> Sealer[Line]:
        if (delivered := self._delivered) is None:
            raise ProtocolError("a closing round before the trades were trimmed")
        final, day = self._disclose(), self._day
        prices = self._prices[0] if self._ports else np.zeros(day.slots)
        line = draft_line(self._community, day, self._name, self._salt, self.plan.flows_kw + 0.0, prices)
        owed = line.owed(self._community.rates(day.starts), prices, day.slot_hours)
        certificate = {
            "gain": self._gain,
            "gap": delivered.idle_gap if self._is_idle_day else delivered.gap,
            "solver_noise": GAP_NOISE_SHARE * self._money_scale,
        }
        payment, ceiling = (final.payment, final.ceiling) if self.is_party else (0.0, 0.0)
        stake = Stake(
            np.array(line.trade_kw),
            owed._replace(payment=payment),
            ceiling,
            {key: whole(amount, MONEY_DECIMALS) for key, amount in certificate.items()},
        )

        def write_line(payment: float, blindings: Blindings) -> Line:
            return line.model_copy(update={"payment": payment, "blindings": blindings})

        return Sealer(self._community, self._name, stake, masks, write_line)
