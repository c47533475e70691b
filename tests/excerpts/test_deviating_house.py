"""What members still stop when most of them get excerpts, and the one thing that they only find out."""

from unittest import mock

import pytest

from clearinghouse.plan import negotiation
from clearinghouse.settle import reckoning
from common.protocol import excerpts
from common.protocol.messages import Consent
from tests.excerpts.pools import DAYS, EXCERPTS, community_of, roles
from tests.sealed.deviations import IN_THE_PLAN, ON_METERS
from tests.sealed.pool import CHARGES, METERED, Pool

DATE = DAYS[0]


def first_signers(pool):
    return {name for name, _, each in pool.wire if isinstance(each, Consent) and each.attempt == 1}


def signed_before_any_witness_refused(pool):
    return first_signers(pool) & set(roles(pool)[0])


def picks_its_own_witnesses(community, date, members, lines):
    panel = excerpts.panel_for(community, date, members, lines)
    others = [name for name in members if name not in panel.witnesses]
    return panel.model_copy(update={"witnesses": [*panel.witnesses[1:], *others[:1]]})


def shows_nobody_the_whole(terms, name):
    tree = excerpts._Tree(terms)
    return excerpts._cut(terms, tree, {name, *terms.panel.witnesses}, tree.branch(name))


@pytest.mark.parametrize(
    "deviation",
    [
        each if each == "lies about the fees" else pytest.param(each, marks=pytest.mark.slow)
        for each in IN_THE_PLAN
    ],
)
def test_a_house_that_deviates_in_the_plan_gets_no_agreement(tmp_path, deviation):
    pool, (house, refusal) = Pool(tmp_path, more=EXCERPTS + CHARGES), IN_THE_PLAN[deviation]
    with house():
        assert pool.clear(DATE) is None
    assert any(refusal in reason for reason in pool.refusals), pool.refusals
    assert "different" in deviation or not signed_before_any_witness_refused(pool)


@pytest.mark.slow
@pytest.mark.parametrize("deviation", ON_METERS)
def test_a_house_that_deviates_on_meters_gets_no_settlement_on_them(tmp_path, deviation):
    pool, (house, refusal) = Pool(tmp_path, more=EXCERPTS + METERED + CHARGES), ON_METERS[deviation]
    pool.clear(DATE)
    with house():
        assert pool.settle(DATE).terms.members == []
    assert any(refusal in reason for reason in pool.refusals), pool.refusals


def test_nobody_signs_under_witnesses_that_the_house_chose(tmp_path):
    pool = Pool(tmp_path, more=EXCERPTS)
    with mock.patch.object(negotiation, "panel_for", picks_its_own_witnesses):
        assert pool.clear(DATE) is None
    assert not first_signers(pool) and "witnesses are not those of its group" in pool.refusals[0]


def test_a_witness_signs_no_excerpt_in_the_plan_or_on_meters(tmp_path):
    pool = Pool(tmp_path, more=EXCERPTS + METERED)
    pool.clear(DAYS[1])
    pool.wire.clear()
    with mock.patch.object(negotiation, "excerpt_for", shows_nobody_the_whole):
        assert pool.clear(DATE) is None
    assert first_signers(pool) == set(roles(pool)[1])
    assert "leaves out what this member has to check" in pool.refusals[0]
    with mock.patch.object(reckoning, "excerpt_for", shows_nobody_the_whole):
        assert pool.settle(DAYS[1]).terms.members == []


def test_nobody_signs_the_excerpt_of_another(tmp_path):
    pool = Pool(tmp_path, more=EXCERPTS)
    victim, other = roles(pool)[1]

    def swapped(terms, name):
        return excerpts.excerpt_for(terms, other if name == victim else name)

    with mock.patch.object(negotiation, "excerpt_for", swapped):
        assert victim not in excerpts.group_of(pool.clear(DATE).terms, community_of(pool))
    assert victim not in first_signers(pool)


def test_a_missing_signature_shows_to_witnesses_alone(tmp_path):
    """As docs/explanation/large-pools.md says."""
    pool, real = Pool(tmp_path, more=EXCERPTS), negotiation.Draft.committed
    witnesses, (unwilling, other) = roles(pool)

    def committed(self, signatures, key):
        return real(self, signatures | {unwilling: "0" * 128}, key)

    with mock.patch.object(negotiation.Draft, "committed", committed):
        pool.clear(DATE)
    assert [name for name in pool.names if (pool.of(name) / DATE / "agreement.json").exists()] == [other]
    assert (
        sum(f"the signature of {unwilling!r} is not valid" in each for each in pool.refusals)
        == len(witnesses) + 1
    )
