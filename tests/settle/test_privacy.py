"""What the house can read of a settlement. The farm alone feeds in, so a true sum would be its meter."""

import numpy as np
import pytest

from clearinghouse.settle import reckoning
from tests.gridpact.money.books import METERED, Books

RNG = np.random.default_rng(0)
METERS = {name: (sign * RNG.uniform(1, 9, 96)).tolist() for name, sign in (("farm", -1), ("a", 1), ("b", 1))}


@pytest.fixture
def heard(tmp_path, monkeypatch):
    """Every message, and the unmasked sums of the sharing round."""
    sums, find_share, books = [], reckoning.find_share, Books(tmp_path)
    monkeypatch.setattr(reckoning, "find_share", lambda sides: sums.append(sides) or find_share(sides))
    day = books.agree("2026-03-02", dict.fromkeys(METERS, ([], 0.0)), slot_minutes=15, more=METERED)
    return books.settle(day, METERS), sums[0]


def test_the_only_producers_meter_does_not_show_in_the_sums(heard):
    firm, _, supply = heard[1]
    fed_in, true = np.where(supply > 0, supply, -firm), -np.array(METERS["farm"])
    factors = fed_in / true
    assert factors.min() >= 1 and factors.max() / factors.min() > 500
    # The logarithms' spreads are 0.55 and 2.4, so 0.22 is expected, give or take 0.1.
    assert np.corrcoef(np.log(fed_in), np.log(true))[0, 1] < 0.7


def test_all_that_a_member_sends_unmasked_is_envelopes_and_five_totals(heard):
    answers = [each for name, each in heard[0] if name == "farm" and each.type == "answer"]
    sizes = {each.phase: len(each.values) for each in answers}
    masked = {"pricing": 16 * 15 * 96, "sharing": 16 * 3 * 96}
    assert sizes == {"dealing": 8 * 3 * 8, "opening": 0, **masked, "disclosure": 8 * 5}
    for each in (each for each in answers if each.phase in masked):
        assert np.bincount(np.frombuffer(each.values, np.uint8)).max() < 0.02 * len(each.values)
