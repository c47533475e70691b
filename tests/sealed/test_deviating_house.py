import pytest

from common.protocol.messages import Answer, Consent
from tests.plan.faults.simulation import Simulation
from tests.sealed.deviations import IN_THE_PLAN, ON_METERS
from tests.sealed.pool import CHARGES, METERED, Pool

DATE = "2026-03-02"


def sent(pool, kind):
    return [
        (name, message) for name, is_sender, message in pool.wire if is_sender and isinstance(message, kind)
    ]


@pytest.mark.parametrize("deviation", IN_THE_PLAN)
def test_a_house_that_deviates_in_the_plan_gets_no_agreement_and_no_line(tmp_path, deviation):
    pool, (house, refusal) = Pool(tmp_path, more=CHARGES), IN_THE_PLAN[deviation]
    with house():
        assert pool.clear(DATE) is None
    assert any(refusal in reason for reason in pool.refusals), pool.refusals
    assert all(answer.phase != "disclosure" for _, answer in sent(pool, Answer))
    # A member that heard what the terms say may sign them, but they bind nobody until all have.
    assert {name for name, _ in sent(pool, Consent)} <= ({"farm"} if "different" in deviation else set())


@pytest.mark.parametrize("deviation", ON_METERS)
def test_a_house_that_deviates_on_meters_gets_no_settlement_on_them_and_no_line(tmp_path, deviation):
    pool, (house, refusal) = Pool(tmp_path, more=METERED + CHARGES), ON_METERS[deviation]
    pool.clear(DATE)
    with house():
        assert pool.settle(DATE).terms.members == []
    assert any(refusal in reason for reason in pool.refusals), pool.refusals
    assert all(answer.phase != "disclosure" for _, answer in sent(pool, Answer))


@pytest.mark.slow
@pytest.mark.parametrize("deviation", IN_THE_PLAN)
def test_under_faults_too_only_an_honest_house_gets_an_agreement(deviation):
    for seed in range(8):
        simulation = Simulation(seed, sealed=True, deviation=IN_THE_PLAN[deviation][0]).run()
        assert simulation.ledger.agreement.terms.sealed
