"""What a curious house can read in the live market."""

import numpy as np
import pytest

from common.market.live import STEPS
from common.protocol.masking import unmasked_total
from tests.steer.leaving import correlations
from tests.steer.market import MIDNIGHT, Market, bid_of, total_of


def test_the_houses_sums_have_the_true_signs_and_other_sizes():
    market, tick = Market(), MIDNIGHT + 60
    market.run(4)
    sent = {name: each.values for name, _, each in market.sent if (each.type, each.tick) == ("bid", tick)}
    read_kw = unmasked_total(sent.values())[:STEPS]
    true_kw = total_of([bid_of(name, tick) for name in market.names]).demand_kw
    assert np.array_equal(np.sign(read_kw), np.sign(true_kw))
    assert np.ptp(np.log2(read_kw / true_kw)) > 8


@pytest.mark.slow
def test_blinded_sums_show_little_more_of_a_leaver_than_the_price_does():
    price, blinded, true = correlations(20, 1500).values()
    assert true > 0.95 and blinded < price + 0.1
