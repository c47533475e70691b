"""A month of ticks, with a member that restarts every day."""

import gc
import sys

import pytest

from common.system.live_prices import PriceLog
from tests.steer.market import Market, home_bid

BID = home_bid(0.5)


@pytest.mark.slow
def test_memory_stays_flat_and_the_disk_takes_one_small_file_a_day(tmp_path):
    market, prices, blocks = Market(4, seconds=900, bids=lambda *_: BID), PriceLog(tmp_path), []
    for _ in range(30):
        market.start("m0")
        assert market.run(96).count(None) <= 3
        for tick, price in market.prices.items():
            prices.add(market.community, tick, price)
        for record in (market.sent, market.prices, market.outcomes, market.dropped):
            record.clear()
        gc.collect()
        blocks.append(sys.getallocatedblocks())
    assert blocks[-1] - blocks[4] < 500  # one object a tick would make 2,400
    sizes = [path.stat().st_size for path in tmp_path.rglob("*") if path.is_file()]
    assert len(sizes) == 30 and max(sizes) < 10_000
