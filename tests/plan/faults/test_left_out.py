import pytest

from tests.plan.faults.pilot import OTHERS

pytestmark = pytest.mark.slow


def test_an_absent_member_is_left_out_and_agents_may_start_before_the_house(new_pilot):
    pilot = new_pilot(join_seconds=10)
    pilot.others()
    assert "left out mill: it had not joined after 10 s" in pilot.ends(pilot.house(), 0)
    pilot.check_cleared(OTHERS)


@pytest.mark.parametrize(
    ("topology", "kind", "reason"),
    [
        ("pool", "silent", "it was silent for 15 s"),
        ("bilateral", "old_round", "it was silent for 15 s"),
        ("bilateral", "relabelled_round", "it sent a reply of the wrong kind or round"),
        ("bilateral", "nan", "it sent a value that is NaN"),
        ("bilateral", "over_limit", "it sent a trade over its limit"),
        ("pool", "wrong_length", "it sent a masked answer of the wrong length"),
        ("pool", "not_msgpack", "it sent a message that is not msgpack"),
        ("pool", "flood", "it sent a flood of messages"),
        ("pool", "refuses", "it refused to sign"),
        ("bilateral", "forges", "it sent a bad signature"),
    ],
)
def test_a_misbehaving_member_is_left_out_and_the_rest_clear(new_pilot, topology, kind, reason):
    pilot = new_pilot(topology, round_seconds=15 if "silent" in reason else 200)
    house, mill = pilot.house(), pilot.mill(f"misbehave:{kind}")
    pilot.others()
    assert f"left out mill: {reason}" in pilot.ends(house, 0)
    assert reason in pilot.ends(mill, 3)
    pilot.check_cleared(OTHERS)
    pilot.check_mill_stands_alone()


@pytest.mark.parametrize(
    ("kind", "cause"),
    [("noise", "masks hide who sent it"), ("one_watt", "the members' final trades do not balance")],
)
def test_a_member_that_spoils_a_pools_sums_is_found_and_the_rest_clear(new_pilot, kind, cause):
    pilot = new_pilot()
    house, mill = pilot.house(), pilot.mill(f"misbehave:{kind}")
    pilot.others()
    assert f"{cause}; the pool cleared without it" in pilot.ends(house, 0)
    pilot.ends(mill, 3)
    pilot.check_cleared(OTHERS)
    pilot.check_mill_stands_alone()
