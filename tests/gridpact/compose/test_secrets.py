"""What becomes of a member's broker credentials in a cluster's folder."""

import stat

from structlog.testing import capture_logs

from agents.service.mqtt.credentials import password_of
from agents.service.mqtt.settings import read_settings
from agents.site.file import SiteSource
from gridpact.compose.cluster import write_cluster
from tests.agents.service.mqtt.home import ASSETS, METER
from tests.processes import keyed_community


def cluster(folder, keys):
    (folder / "anna.toml").write_text(f'{ASSETS}[mqtt]\nusername = "anna"\n{METER}\n{keys}')
    (folder / "ben.toml").write_text(ASSETS)
    community = keyed_community(folder, {"anna": "anna.toml", "ben": "ben.toml"})
    with capture_logs() as logs:
        write_cluster(community, folder / "out", None, None, None)
    return folder / "out", "\n".join(entry["event"] for entry in logs)


def holders(out):
    return [path for path in out.rglob("*") if path.is_file() and b"s3cret!" in path.read_bytes()]


def test_a_password_file_reaches_only_its_members_private_folder(tmp_path):
    (tmp_path / "secrets").mkdir()
    (tmp_path / "secrets" / "word").write_text("s3cret!\n")
    out, said = cluster(tmp_path, 'host = "broker"\npassword = { file = "secrets/word" }')
    own = out / "sites" / "agent-anna"
    assert holders(out) == [own / "word"]
    assert stat.S_IMODE(own.parent.stat().st_mode) == 0o700
    assert password_of(read_settings(SiteSource.read(own / "site.toml")).table, own) == "s3cret!"
    assert "mqtt" not in said


def test_what_a_container_cannot_see_is_pointed_out_and_not_copied(tmp_path, monkeypatch):
    monkeypatch.setenv("WORD", "s3cret!")
    out, said = cluster(tmp_path, 'host = "localhost"\npassword = { env = "WORD" }')
    assert not holders(out)
    assert "mqtt.host is the container itself" in said and "has its own environment" in said
