"""Where a state folder keeps the months that members have opened."""

import datetime as dt
from pathlib import Path

from common.protocol.messages import SETTLING_DAYS
from common.system.files import folder_name

OPENINGS_FOLDER = "openings"


def opening_file(state: Path, month: str, member: str) -> Path:
    return state / OPENINGS_FOLDER / month / f"{folder_name(member)}.json"


def months_to_open(today: dt.date) -> set[str]:
    """Those that are over, as far back as the services look."""
    return {f"{today - dt.timedelta(back):%Y-%m}" for back in range(SETTLING_DAYS)} - {f"{today:%Y-%m}"}
