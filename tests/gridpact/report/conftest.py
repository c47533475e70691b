import pytest

from tests.browser import browser  # noqa: F401
from tests.gridpact.report import days


@pytest.fixture(scope="session")
def pair(tmp_path_factory):
    return days.clear(tmp_path_factory.mktemp("pair"))


@pytest.fixture(scope="session")
def village():
    return days.example("village")


@pytest.fixture(scope="session")
def hostile(tmp_path_factory):
    """Markup in every name that a user can choose."""
    first, second = "<img src=x onerror=alert(1)>", '"><script>alert(2)</script>{{7*7}}'
    sites = {first: days.SELLER.replace("sun", "</svg><iframe>"), second: days.BUYER}
    link = f"[[links]]\nbetween = ['{first}', '{second}']\nlimit_kw = 5\n"
    folder = tmp_path_factory.mktemp("hostile")
    result = days.clear(
        folder, sites, tail=link, name="</title><script>alert(3)</script>", currency="<u>&amp;"
    )
    result["members"][first]["notes"] = ["<marquee>a note"]
    return result | {"left_out": {"<object>": "<embed>"}}
