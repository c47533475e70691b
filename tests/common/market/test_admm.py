"""The update that both sides run, against the paper's equations as they are printed."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from agents.plan.bidding import Bids
from clearinghouse.plan.exchange import Exchange, pair_up
from common.protocol.phases import PaymentBid, TradeBid

amounts = st.floats(-1e3, 1e3)
BIDS = {
    "trades (21)-(22)": lambda proposals, sensitivities: TradeBid(proposals, sensitivities, 0, 0, 0),
    "payments (25)-(26)": lambda proposals, sensitivities: PaymentBid(proposals, sensitivities, 0),
}


@pytest.mark.parametrize("step", BIDS)
@given(
    rho=st.floats(0.01, 100),
    first=amounts,
    rounds=st.lists(st.tuples(amounts, amounts), min_size=1, max_size=5),
)
def test_the_update_of_a_pair_is_the_papers(step, rho, first, rounds):
    exchange = Exchange(pair_up([["i", "j"]]), 1, -first)
    members = {name: Bids(np.zeros((1, 1))) for name in "ij"}
    for member in members.values():
        member.follow(exchange.prices, 1.0)
    lambda_ij = lambda_ji = first
    for e_ij, e_ji in rounds:
        target_ij = (rho * (e_ij - e_ji) - (lambda_ij - lambda_ji)) / (2 * rho)
        lambda_ij += rho * (target_ij - e_ij)
        lambda_ji += rho * (-target_ij - e_ji)

        for member, proposal in zip(members.values(), (e_ij, e_ji), strict=True):
            member.proposals, member.sensitivities = np.array([[proposal]]), np.array([[1 / rho]])
        exchange.update(
            {name: BIDS[step](own.proposals, own.sensitivities) for name, own in members.items()}, 1.0
        )
        for member in members.values():
            member.follow(exchange.prices, 1.0)

        assert [own.targets.item() for own in members.values()] == pytest.approx(
            [target_ij, -target_ij], abs=1e-6
        )
        assert [-exchange.prices.item()] * 2 == pytest.approx([lambda_ij, lambda_ji], abs=1e-6)
