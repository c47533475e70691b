import os
import stat
from dataclasses import replace

import pytest

from common.errors import InputError
from common.market.community import parse_community, parse_past_community
from common.protocol.keys import PublicKey, SecretKey
from tests.plan.faults.village import key_of, toml_text
from tests.processes import gridpact


def test_keygen_prints_only_the_public_key_and_never_overwrites_a_secret(tmp_path):
    path = tmp_path / "keys" / "farm.key"
    done = gridpact("keygen", path, preexec_fn=lambda: os.umask(0))
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert (done.stdout, done.stderr) == (f"{SecretKey.load(path).public}\n", "")
    secret = path.read_text()
    with pytest.raises(InputError, match="never overwritten"):
        SecretKey().save(path)
    assert path.read_text() == secret


def test_a_key_is_not_written_through_a_dangling_link(tmp_path):
    (tmp_path / "farm.key").symlink_to(tmp_path / "elsewhere")
    with pytest.raises(InputError):
        SecretKey().save(tmp_path / "farm.key")
    assert not (tmp_path / "elsewhere").exists()


def test_a_secret_shows_in_no_repr_and_in_no_error_about_it(tmp_path):
    key, path = SecretKey(), tmp_path / "farm.key"
    key.save(path)
    text = path.read_text().strip()
    assert repr(key) == "SecretKey()"

    roster = (
        'name = "a"\ntimezone = "UTC"\ncurrency = "EUR"\n[[members]]\nname = "farm"\ntrade_limit_kw = 1\n'
    )
    with pytest.raises(InputError, match="this is a secret key") as pasted:
        parse_community(f'{roster}public_key = "{text}"', "community.toml")
    path.write_text(text[:-3])
    with pytest.raises(InputError, match="damaged") as damaged:
        SecretKey.load(path)
    assert text[20:30] not in f"{pasted.value} {damaged.value}"


def test_a_public_key_with_any_one_character_mistyped_is_refused():
    text = str(SecretKey(bytes(32)).public)
    for place, character in enumerate(text):
        with pytest.raises(ValueError, match="not a whole public key"):
            PublicKey.parse(text[:place] + "AB"[character == "A"] + text[place + 1 :])


def community_with(key):
    members = [
        {"name": name, "trade_limit_kw": 1, "public_key": str(each)}
        for name, each in (("farm", FARM), ("mill", key))
    ]
    return toml_text({"name": "c", "timezone": "UTC", "currency": "EUR", "members": members})


FARM, MILL = key_of("farm").public, key_of("mill").public
# Zero and one, and a point of order eight on each curve.
LOW_ORDER = [
    (part, bytes([first]) + bytes(31)) for part in ("transport", "signing", "masking") for first in (0, 1)
]
LOW_ORDER += [
    ("masking", bytes.fromhex("e0eb7a7c3b41b8ae1656e3faf19fc46ada098deb9c32b1fd866205165f49b800")),
    ("signing", bytes.fromhex("26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc05")),
]


@pytest.mark.parametrize(("part", "point"), LOW_ORDER)
def test_a_key_that_protects_nothing_is_refused_by_its_owners_name_but_its_old_days_still_open(part, point):
    text = community_with(replace(MILL, **{part: point}))
    with pytest.raises(InputError, match="public_key of 'mill' protects nothing"):
        parse_community(text, "community.toml")
    assert parse_past_community(text, "community.toml").names == ("farm", "mill")


@pytest.mark.parametrize("part", ["transport", "signing", "masking"])
def test_a_member_cannot_put_part_of_anothers_key_in_its_own(part):
    with pytest.raises(InputError, match="'mill' has the same public_key as 'farm'"):
        parse_community(community_with(replace(MILL, **{part: getattr(FARM, part)})), "community.toml")
