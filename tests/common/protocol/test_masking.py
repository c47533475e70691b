import itertools
import math
import os
import random

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components

from common.errors import GridpactError, ProtocolError
from common.protocol.keys import PublicKey
from common.protocol.masking import (
    Masks,
    Seat,
    attempt_digest,
    from_fixed_point,
    neighbours,
    nonce_statement,
    to_fixed_point,
    unmasked_total,
)
from common.protocol.messages import Invite, Nonce, Round
from tests.plan.faults.village import community_of, key_of

DATE = "2026-06-01"
ROUND = Round(date=DATE, attempt=1, step=1, phase="trading", round=1, values=bytes(8))
VALUES = np.array([1.5, -2.25, 0.0])


class Pool:
    def __init__(self, size, attempt=1):
        self.names = [f"m{number}" for number in range(size)]
        self.community = community_of(dict.fromkeys(self.names, 10), "pool")
        self.invite = Invite(date=DATE, attempt=attempt, step=0, members=self.names)
        self.nonces = {name: self.nonce(name) for name in self.names}

    def nonce(self, signer, invite=None):
        value = os.urandom(32).hex()
        statement = nonce_statement(attempt_digest(self.community, invite or self.invite), value)
        return Nonce(value=value, signature=key_of(signer).sign(statement).hex())

    def masks(self, name, **other_nonces):
        nonces = self.nonces | other_nonces
        return Masks(
            Seat(self.community, name, key_of(name), self.invite, bytes.fromhex(nonces[name].value), False),
            nonces,
        )


@pytest.mark.parametrize("size", [2, 3, 4, 9, 40])
def test_masks_cancel_in_the_total_and_in_no_part_of_it(size):
    pool = Pool(size)
    rows = np.random.default_rng(size).normal(0, 1, (size, 5)) * [1e-9, 1e-3, 1, 1e6, 1e11]
    hidden = [pool.masks(name).hide(row, ROUND) for name, row in zip(pool.names, rows, strict=True)]
    np.testing.assert_allclose(unmasked_total(hidden), [math.fsum(column) for column in rows.T], 1e-15, 1e-14)
    for part in (hidden[:1], hidden[1:]):
        with pytest.raises(ProtocolError, match="do not cancel"):
            unmasked_total(part)


def test_a_masked_vector_of_zeros_has_as_many_ones_as_a_fair_coin():
    bits = np.unpackbits(np.frombuffer(Pool(3).masks("m0").hide(np.zeros(1000), ROUND), np.uint8))
    assert np.abs(bits.reshape(1000, 128).mean(axis=0) - 0.5).max() < 0.11  # seven standard deviations


@settings(deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(st.lists(st.floats(-(2.0**40), 2.0**40, exclude_min=True, exclude_max=True), min_size=1, max_size=5))
def test_fixed_point_keeps_a_value_to_the_sixteenth_decimal(values):
    raw = to_fixed_point(np.array(values)).to_bytes(16 * len(values), "little")
    np.testing.assert_allclose(from_fixed_point(raw), values, rtol=0, atol=2.3e-16)


@pytest.mark.parametrize("sign", [1, -1])
def test_ten_thousand_extreme_values_do_not_spill_into_the_next_field(sign):
    values = sign * np.array([2.0**40 - 0.5, 0.0, 0.5 - 2.0**40])
    raw = to_fixed_point(values).to_bytes(48, "little")
    assert unmasked_total([raw] * 10_000).tolist() == (10_000 * values).tolist()


@pytest.mark.parametrize("value", [2.0**40, -(2.0**40), 1e300, np.inf, np.nan])
def test_a_value_out_of_range_is_an_error_and_is_never_clipped(value):
    with pytest.raises(GridpactError, match="outside the range"):
        Pool(3).masks("m0").hide(np.array([1.0, value]), ROUND)


def test_a_step_is_masked_only_once():
    masks = Pool(3).masks("m0")
    masks.hide(VALUES, ROUND)
    with pytest.raises(ProtocolError, match="has been used"):
        masks.hide(2 * VALUES, ROUND)


def test_a_fresh_nonce_from_either_end_of_a_pair_changes_the_mask():
    pool = Pool(2)
    changes = ({}, {"m0": pool.nonce("m0")}, {"m1": pool.nonce("m1")})
    assert len({pool.masks("m0", **change).hide(VALUES, ROUND) for change in changes}) == 3


def test_a_nonce_must_be_signed_by_its_member_for_this_day_attempt_and_group():
    pool = Pool(4)
    elsewhere = ({"attempt": 2}, {"date": "2026-06-02"}, {"members": pool.names[:3]})
    forgeries = [pool.nonce("m1", pool.invite.model_copy(update=change)) for change in elsewhere]
    forgeries += [pool.nonce("house"), pool.nonces["m2"], None]
    forgeries.append(pool.nonces["m1"].model_copy(update={"value": "0" * 64}))
    for forgery in forgeries:
        with pytest.raises(ProtocolError, match="no nonce that 'm1' signed"):
            pool.masks("m0", m1=forgery)


@pytest.mark.parametrize(
    "change",
    [
        {"values": np.array([0.3]).tobytes()},
        {"relaxation": 1.0},
        {"accuracy": 1e-4},
        {"residuals": [0.0, 0.0]},
        {"phase": "payment"},
        {"round": 2},
        {"step": 2},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_house_that_tells_one_member_something_else_gets_noise(change):
    pool = Pool(3)
    requests = [ROUND.model_copy(update=change), ROUND, ROUND]
    hidden = [
        pool.masks(name).hide(VALUES, request) for name, request in zip(pool.names, requests, strict=True)
    ]
    with pytest.raises(ProtocolError, match="do not cancel"):
        unmasked_total(hidden)


def test_a_masking_key_that_would_make_the_secret_public_is_refused():
    honest = key_of("m1").public
    with pytest.raises(GridpactError, match="was not made by"):
        key_of("m0").shared_secret(PublicKey(honest.transport, honest.signing, bytes(32)))


def ring(size):
    names = [str(number) for number in range(size)]
    pairs = [(place, int(other)) for place in range(size) for other in neighbours(names, place)]
    return csr_matrix((np.ones(len(pairs)), tuple(zip(*pairs, strict=True))), (size, size))


def pieces(graph, colluders):
    rest = np.delete(np.arange(graph.shape[0]), list(colluders))
    return connected_components(graph[rest][:, rest])[0]


@pytest.mark.parametrize(
    ("size", "degree"), [(2, 1), (3, 2), (7, 6), (9, 8), (10, 8), (30, 10), (2000, 22), (10_000, 28)]
)
def test_neighbours_are_mutual_and_their_number_grows_with_the_logarithm(size, degree):
    graph = ring(size)
    assert (graph != graph.T).nnz == 0
    assert set(np.diff(graph.indptr)) == {degree}


def test_no_seven_of_twelve_members_can_split_the_others_but_eight_can():
    graph = ring(12)
    assert {pieces(graph, colluders) for colluders in itertools.combinations(range(12), 7)} == {1}
    assert pieces(graph, [1, 2, 3, 4, 8, 9, 10, 11]) == 2


def test_it_takes_two_whole_runs_of_neighbours_to_split_a_large_pool():
    graph, runs = ring(2000), [*range(11), *range(700, 711)]
    assert pieces(graph, runs) == 2
    assert {pieces(graph, set(runs) - {spared}) for spared in runs} == {1}
    assert pieces(graph, random.Random(0).sample(range(2000), 600)) == 1
