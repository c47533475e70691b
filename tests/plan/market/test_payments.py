"""Step 2 against the paper, and the rules for sharing against cases worked by hand."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from agents.plan.bidding import Bids
from agents.plan.trader import Trader
from agents.solving.proximal import PaymentProblem
from clearinghouse.plan.bargaining import find_payments
from clearinghouse.plan.bidders import Bidders
from clearinghouse.plan.drafting import round_payments, transfers
from clearinghouse.rounds.dialogue import POOL, NoAgreement
from common.market.sharing import payment_ceiling
from common.protocol.phases import PaymentBid, PaymentPrices
from gridpact.local.memory import clear_in_memory
from tests.agents.site.building import community_of, hourly, site
from tests.plan.market.bars import Case
from tests.plan.market.communities import ordinary_community

TOPOLOGIES = ["bilateral", "pool"]


def bargain(gains, topology):
    """Step 2 alone: the house's real dialogue, answered by each member's real QP."""
    names = list(gains)
    community = community_of(names, topology=topology)
    pool = topology == "pool"
    bidders = Bidders(community, names, 24)
    dialogue = find_payments(bidders, {POOL: len(names)} if pool else dict.fromkeys(names, 1.0))
    bids = {name: Bids(np.zeros((1 if pool else len(names) - 1, 1))) for name in names}
    problems = {name: PaymentProblem(gain, 1.0) for name, gain in gains.items()}
    poll = next(dialogue)
    while True:
        answers = {}
        for name, own in bids.items():
            asked = PaymentPrices.unpack(poll.values[POOL if pool else name], bidders.sizes[name])
            own.follow(asked.prices, poll.hints["relaxation"])
            own.split(np.ones((1, 1)), asked.shares, problems[name].solve)
            residual = np.abs(own.proposals - own.targets).sum()
            answers[name] = PaymentBid(own.proposals, own.sensitivities, residual).pack()
        try:
            poll = dialogue.send({POOL: sum(answers.values())} if pool else answers)
        except StopIteration:
            return [own.proposals.sum() for own in bids.values()]


@pytest.mark.parametrize("topology", TOPOLOGIES)
def test_the_payments_of_the_papers_table_one(topology):
    alone, operating = np.array([243.8, 607.0, 787.0]), np.array([296.5, 377.4, 748.6])
    payments = bargain(dict(zip("abc", alone - operating, strict=True)), topology)
    assert payments == pytest.approx([-124.5, 157.8, -33.4], abs=0.1)
    assert operating + payments == pytest.approx([172.1, 535.2, 715.2], abs=0.1)


@pytest.mark.parametrize("topology", TOPOLOGIES)
@pytest.mark.parametrize("sharing", ["equal", "weights", "volume"])
def test_payments_maximise_the_papers_sum_of_logarithms(sharing, topology):
    weights = {"site0": 1.0, "site1": 2.5, "site2": 0.4, "site3": 7.0}
    result = Case.of(
        **ordinary_community(5, members=4), weights=weights, sharing=sharing, topology=topology
    ).clear()
    traders = {name: entry for name, entry in result["members"].items() if entry["trading"]}
    assert len(traders) >= 3
    power = np.array(
        [
            {"equal": 1, "weights": weights[name], "volume": np.abs(each["trade_kw"]).sum()}[sharing]
            for name, each in traders.items()
        ]
    )
    gains = np.array([each["cost_alone"] - each["cost_operating"] for each in traders.values()])
    shares = cp.Variable(len(traders))
    logarithms = power / power.sum() @ cp.log(gains / gains.sum() - shares)
    tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12)
    cp.Problem(cp.Maximize(logarithms), [cp.sum(shares) == 0]).solve(cp.CLARABEL, **tight)
    assert [each["payment"] for each in traders.values()] == pytest.approx(
        shares.value * gains.sum(), abs=1e-3
    )


# At noon the farm has 100 kWh to spare and exports at 0.10. The mill needs 59 and the kiosk 1, at 0.30.
# Trading saves 60 · 0.20 = 12. The farm still exports, so the price is its 0.10 plus half the margin.
NOON = {
    "farm": site(sun=hourly(0, h12=100)),
    "mill": site(load=hourly(0, h12=59)),
    "kiosk": site(load=hourly(0, h12=1)),
}


@pytest.mark.parametrize("topology", TOPOLOGIES)
@pytest.mark.parametrize(
    ("sharing", "savings"),
    [
        ("equal", [4, 4, 4]),
        ("weights", [6, 4, 2]),
        ("volume", [6, 5.9, 0.1]),
        ("market", [60 * 0.0005, 59 * 0.1995, 0.1995]),
    ],
)
def test_each_rule_shares_the_worked_case_as_by_hand(sharing, savings, topology):
    case = Case.of(NOON, weights={"farm": 3, "mill": 2, "kiosk": 1}, sharing=sharing, topology=topology)
    for result in (case.clear(), case.central()):
        assert [entry["saving"] for entry in result["members"].values()] == pytest.approx(savings, abs=0.004)


@pytest.mark.parametrize("topology", TOPOLOGIES)
@pytest.mark.parametrize("sharing", ["volume", "market"])
@pytest.mark.parametrize("margin", [0.0, 0.001])
def test_nobody_loses_under_any_rule_even_with_no_margin(sharing, topology, margin):
    arguments = ordinary_community(2, members=4) | {"min_margin_per_kwh": margin}
    case = Case.of(**arguments, sharing=sharing, topology=topology)
    case.check_against_central(case.clear())


@given(
    st.lists(st.tuples(st.floats(-1e6, 1e6), st.floats(1e-9, 1)), min_size=2, max_size=30),
    st.floats(0.0031, 1e4),
)
def test_rounded_payments_sum_to_zero_and_cost_nobody_its_gain(members, saving):
    exact, shares = np.array(members).T
    exact -= exact.mean()
    gains = exact + saving * shares / shares.sum()
    ceilings = {name: payment_ceiling(exact[name], gains[name], len(gains)) for name in range(len(gains))}
    rounded = round_payments(dict(enumerate(exact)), ceilings)
    assert sum(rounded.values()) == 0
    paid = np.array(list(rounded.values())) / 10_000
    assert (paid <= gains).all()
    assert np.abs(paid - exact).max() <= (len(gains) + 1) / 10_000
    left = dict(rounded)
    for payer, payee, amount in transfers(rounded):
        left[payer] -= amount
        left[payee] += amount
    assert not any(left.values())


def test_payments_that_do_not_balance_are_never_rounded_into_an_agreement():
    with pytest.raises(NoAgreement, match="do not balance"):
        round_payments({"a": 5.0, "b": -4.99}, {"a": 6.0, "b": 0.0})


@pytest.mark.parametrize("field", ["flows_kw", "payment"])
def test_a_bilateral_member_that_goes_back_on_its_proposal_is_left_out(field, monkeypatch):
    honest = Trader.answer

    def answer(trader, request):
        values = honest(trader, request)
        if request.phase == "disclosure" and trader._name == "kiosk":
            return replace(values, **{field: getattr(values, field) - 0.5})
        return values

    monkeypatch.setattr(Trader, "answer", answer)
    case = Case.of(NOON)
    result = clear_in_memory(case.community, case.day, case.sites)
    assert "other than its last proposal" in result["left_out"]["kiosk"]
    assert result["totals"]["saving"] == pytest.approx(59 * 0.2, rel=1e-3)
