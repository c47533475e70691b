"""Work that a process does only once, done before the fork so that no child repeats it.

Reading a first site compiles dozens of patterns and builds the validators, which takes longer than the
reading itself. The site here is made up, because only its own agent may open a member's files.
"""

import contextlib
import ctypes
import gc
import sys
from pathlib import Path

from agents.site.file import SiteSource
from agents.site.prepare import prepare_site
from common.errors import GridpactError
from common.market.community import Community
from common.market.slots import Day
from common.protocol import messages

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
_KEPT_BYTES = 32 << 20  # the most that glibc accepts for the second


def warm_up(community: Community, day: Day, scratch: Path) -> None:
    _keep_freed_memory()
    messages.build_validators()
    for name in community.names:
        community.key_of(name)
    assert community.digest
    with contextlib.suppress(GridpactError):  # the members' own sites will meet the fault, and name it
        prepare_site(
            _made_up_site(community, day, scratch), community, community.names[0], day, lambda _: None
        )
    gc.freeze()


def _made_up_site(community: Community, day: Day, folder: Path) -> SiteSource:
    rows = (f"{start.isoformat()},1.5,0.1\n" for start in day.starts)
    (folder / "made-up.csv").write_text("".join(["start,load_kw,price\n", *rows]))
    price = {"file": "made-up.csv", "column": "price", "unit": f"{community.currency}/MWh"}
    tables = {
        "grid": {"import_limit_kw": 2, "export_limit_kw": 2, "buy_price": price, "sell_price": 0},
        "loads": [{"name": "load", "power_kw": {"file": "made-up.csv", "column": "load_kw"}}],
    }
    return SiteSource(tables, folder, "a made-up site")


def _keep_freed_memory() -> None:
    """glibc hands each large array back to the kernel, and the next one pays for every page again."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, _KEPT_BYTES)
        mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)
