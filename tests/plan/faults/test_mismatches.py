"""Each way of dialling in wrongly is named. An agent that waited out its patience would say so."""

import pytest

from common.protocol.keys import SecretKey

pytestmark = pytest.mark.slow


def changed_copy(pilot, old, new):
    text, path = pilot.file.read_text(), pilot.folder / "changed.toml"
    assert str(old) in text
    path.write_text(text.replace(str(old), str(new)))
    return path


def check_turned_away(pilot, mill, cause):
    output = pilot.ends(mill, 3)
    assert cause in output
    assert "gave up" not in output
    pilot.check_mill_stands_alone()


def test_another_members_key_is_named_without_dialling(new_pilot):
    pilot = new_pilot()
    check_turned_away(pilot, pilot.mill(key=pilot.folder / "farm.key"), "wrong key")


def test_a_key_that_the_house_does_not_know_is_named(new_pilot):
    pilot, stranger = new_pilot(), SecretKey()
    stranger.save(pilot.folder / "stranger.key")
    own_roster = changed_copy(pilot, pilot.keys["mill"].public, stranger.public)
    pilot.house()
    mill = pilot.mill(community_file=own_roster, key=pilot.folder / "stranger.key")
    check_turned_away(pilot, mill, "not on the house's roster")


def test_a_house_with_the_wrong_key_does_not_start(new_pilot):
    pilot = new_pilot()
    assert "does not match house.public_key" in pilot.ends(pilot.house(key=pilot.folder / "farm.key"), 2)


def test_a_wrong_house_key_is_named_while_the_agent_still_tries(new_pilot):
    pilot = new_pilot()
    pilot.house()
    mill = pilot.mill(community_file=changed_copy(pilot, pilot.keys["house"].public, SecretKey().public))
    assert "still trying" in next(line for line in mill.stdout if "house.public_key is not the key" in line)


def test_an_unreachable_house_is_named_at_once_and_again_on_giving_up(new_pilot):
    pilot = new_pilot()
    output = pilot.ends(pilot.mill(wait_seconds=6), 3)
    assert f"cannot reach the house at {pilot.community.house.address}; still trying" in output
    assert f"cannot reach the house at {pilot.community.house.address}; gave up after 6 s" in output
    pilot.check_mill_stands_alone()


@pytest.mark.parametrize("later", ["house", "mill"])
def test_another_protocol_version_is_named(new_pilot, later):
    pilot = new_pilot()
    pilot.house("version" if later == "house" else None)
    check_turned_away(pilot, pilot.mill("version" if later == "mill" else None), "protocol version 2, not 1")


def test_another_date_is_named(new_pilot):
    pilot = new_pilot()
    pilot.house(date="2026-06-02")
    check_turned_away(pilot, pilot.mill(), "the house is clearing the date 2026-06-02, not 2026-06-01")


def test_another_community_file_is_named_and_the_member_can_mend_it_in_time(new_pilot):
    pilot = new_pilot()
    house = pilot.house()
    pilot.others()
    mill = pilot.mill(community_file=changed_copy(pilot, "trade_limit_kw = 20", "trade_limit_kw = 21"))
    check_turned_away(pilot, mill, "a different community file")
    pilot.ends(pilot.mill(), 0)
    pilot.ends(house, 0)
    pilot.check_cleared(list(pilot.community.names))
