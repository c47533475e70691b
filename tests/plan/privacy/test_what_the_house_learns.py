import numpy as np
import pytest

from common.protocol.masking import unmasked_total
from common.protocol.messages import Answer, Withdraw
from gridpact.local.memory import InMemory
from tests.plan.market.bars import Case
from tests.plan.market.communities import ordinary_community
from tests.plan.privacy.reconstruction import MEMBERS, SLOTS, correlations, proposals, run_with_transcript

CHANCE = 1 / np.sqrt(SLOTS - 1)  # the spread of the correlation between noise and any fixed series


def test_a_bilateral_transcript_gives_away_the_shape_of_net_loads():
    assert np.median(correlations("bilateral", range(2))[0]) > 0.8


def test_the_same_reconstruction_of_a_pool_does_no_better_than_chance():
    found = correlations("pool", range(2))[0]
    assert abs(found.mean()) < 5 * CHANCE / np.sqrt(len(found))


def test_every_number_of_a_pools_rounds_is_noise_and_only_the_contract_is_clear(tmp_path):
    lines, net_loads = run_with_transcript(tmp_path, 0, "pool")
    assert {line["phase"] for line in lines if line["values"]} == {
        "trading",
        "trimming",
        "payment",
        "disclosure",
    }
    assert min(line["round"] for line in lines if line["phase"] == "trading") == 1
    masked = np.concatenate([line["values"] for line in lines if line["phase"] != "disclosure"])
    assert np.abs(masked).min() > 1e6
    found = [
        np.corrcoef(row, load)[0, 1] for name, load in net_loads.items() for row in proposals(lines, name, 1)
    ]
    assert len(found) > 10 * MEMBERS
    assert np.std(found) == pytest.approx(CHANCE, rel=0.35)


def first_totals(case, leaver):
    """The pool's first total with everyone, and again after one member has dropped out."""
    run, firsts = InMemory(case.community, case.day, case.sites), {1: [], 2: []}
    while len(firsts[2]) < len(run.agents) - 1:
        name, action = run.pending[0]
        if isinstance(action, Answer) and action.round == 1:
            firsts[action.attempt].append(action.values)
        elif isinstance(action, Answer) and name == leaver:
            run.pending[0] = name, Withdraw(date=action.date, reason="own_failure")
        run.step()
    return [unmasked_total(answers)[:SLOTS] for answers in firsts.values()]


def test_the_difference_of_two_attempts_is_not_the_missing_members_first_proposal():
    arguments = ordinary_community(0, members=MEMBERS)
    case = Case.of(**arguments, topology="pool")
    del arguments["sites"]["site5"]  # the largest, and so the hardest to hide
    with_all, retried = first_totals(case, "site5")
    from_the_usual_start = first_totals(Case.of(**arguments, topology="pool"), "site0")[0]
    secret = with_all - from_the_usual_start
    assert np.linalg.norm((with_all - retried) - secret) > np.linalg.norm(secret) > 0
