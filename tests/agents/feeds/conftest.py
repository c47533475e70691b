import pytest

from agents.feeds import days, store, web
from tests.agents.feeds.provider import Provider


@pytest.fixture
def provider(tmp_path, monkeypatch):
    served, get = Provider(tmp_path), web.get

    def only_ours(url, headers):
        if not url.startswith(f"{served.url}/"):
            pytest.fail("a test asked for an address that is not its own provider's")
        return get(url, headers)

    monkeypatch.setattr(web, "get", only_ours)
    monkeypatch.setenv(store.FOLDER_VARIABLE, str(tmp_path / "cache"))
    monkeypatch.setattr(store, "now", lambda: served.now)
    monkeypatch.setattr(store, "sleep", served.sleep)
    monkeypatch.setattr(days, "_failures", {})
    yield served
    served.close()
