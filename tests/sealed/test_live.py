"""The live market under sealed contracts, where its secrets rest on one-time keys."""

import contextlib

import numpy as np
import pytest

from common.errors import ProtocolError
from common.protocol.keys import derive
from common.protocol.masking import masked, neighbours, unmasked_total
from common.protocol.records import fingerprint
from tests.steer.market import HOUSE, Market, bid_of, in_the_clear, key_of


def assert_right_prices(market):
    for tick, price in market.prices.items():
        assert price == pytest.approx(
            in_the_clear([bid_of(name, tick) for name in market.groups()[tick]]).price_per_kwh, abs=1e-6
        )


def test_a_sealed_market_has_the_prices_of_an_open_one_from_the_same_tick_on():
    assert Market(sealed=True).run(6) == Market().run(6) != [None] * 6


@pytest.mark.parametrize("party", ["m0", "m3", HOUSE])
def test_whoever_restarts_is_dealt_in_again_within_three_ticks(party):
    market = Market(sealed=True)
    market.run(4)
    market.start(party)
    assert None not in market.run(6)[3:]
    assert market.groups()[max(market.prices)] == list(market.names)
    assert_right_prices(market)


@pytest.mark.parametrize("seed", range(3))
def test_lost_and_repeated_messages_cost_ticks_but_no_price_is_wrong(seed):
    market = Market(seed=seed, sealed=True)
    market.loss, market.repeats = 0.1, 0.1
    market.run(20)
    market.loss = 0.0
    assert market.run(15)[-1] and len(market.prices) > 20
    assert_right_prices(market)


def test_a_member_whose_one_time_key_is_unsigned_is_not_let_in():
    market = Market(sealed=True)
    market.tamper = lambda name, message: (
        message.model_copy(update={"nonce": "09" * 32})
        if (name, message.type) == ("m1", "attend")
        else message
    )
    assert market.run(4)[-1]
    assert all("m1" not in group for group in market.groups().values())


@pytest.mark.parametrize("forged", [{"nonce": "09" * 32}, {"signature": "09" * 64}], ids=["key", "signature"])
def test_a_member_that_has_a_seat_cannot_change_to_an_unsigned_key(forged):
    market = Market(sealed=True)
    market.run(4)
    market.tamper = lambda name, message: (
        message.model_copy(update=forged) if (name, message.type) == ("m1", "attend") else message
    )
    market.run(3)
    told = {getattr(message, "reason", None) for _, receiver, message in market.sent if receiver == "m1"}
    assert "this member has not signed its one-time key" in told


def test_a_member_does_not_bid_under_a_one_time_key_of_the_houses():
    market = Market(sealed=True)
    real = market._from_house

    def swapped(actions):
        for action in actions:
            if (
                getattr(getattr(action, "message", None), "type", "") == "bid_request"
                and action.member == "m0"
            ):
                action.message.nonces["m1"] = "09" * 32
        real(actions)

    market._from_house = swapped
    market.run(4)
    assert any("m0" in group for group in market.groups().values())
    assert not [message for name, _, message in market.sent if (name, message.type) == ("m0", "bid")]


@pytest.mark.parametrize("sealed", [False, True])
def test_every_key_stolen_later_gives_neither_the_blinding_nor_a_mask(sealed):
    market = Market(sealed=sealed)
    market.run(3)
    digest, members = market.community.digest, list(market.names)
    requests = {name: message for _, name, message in market.sent if message.type == "bid_request"}

    def dealt(name):
        shared = key_of(name).shared_secret(key_of(requests[name].dealer).public)
        pad = derive(shared, b"gridpact live envelope 1" + bytes.fromhex(digest + requests[name].salt))
        return bytes(one ^ other for one, other in zip(requests[name].envelope, pad, strict=True))

    assert (dealt("m0") == dealt("m1")) != sealed
    # Even with the secret, as a member would give it away.
    request, keys = requests["m0"], []
    secret = market.agents["m0"]._keyring.dealt_secret(request)
    scope = fingerprint("gridpact tick 1", [digest, request.tick, members, secret])
    for other in neighbours(members, 0):
        pair = sorted(["m0", other], key=lambda name: key_of(name).public.masking)
        purpose = b"gridpact live pair 1" + bytes.fromhex(
            scope + "".join(request.nonces[name] for name in pair)
        )
        keys.append(
            (-1 if pair[0] == "m0" else 1, derive(key_of("m0").shared_secret(key_of(other).public), purpose))
        )
    bid = [message for name, _, message in market.sent if (name, message.type) == ("m0", "bid")][-1].values
    with pytest.raises(ProtocolError) if sealed else contextlib.nullcontext():
        unmasked_total([bid, masked(np.zeros(len(bid) // 16), keys)])
