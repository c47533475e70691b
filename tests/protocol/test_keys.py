import os
import stat

import pytest

from common.community import parse_community
from common.errors import InputError
from common.keys import PublicKey, SecretKey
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
