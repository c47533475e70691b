"""A community with one member for each meter's file, for a replay on one machine."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from common.errors import InputError, gather
from common.market.community import parse_community
from common.market.slots import SLOT_MINUTES, zone
from common.system.files import folder_name
from gridpact.membership.first_site import Answers, site_text, toml_value
from gridpact.membership.meter_file import MeterFile, read_meter_file

_LEARNING_DAYS = 14  # of history before the first day, if the files have twice that
_FEWEST_LEARNING_DAYS = 2  # a forecast needs a day before its gate
_FINEST_SLOT_MINUTES = 15  # finer ones take long, and no scheme credits them


@dataclass(frozen=True)
class Draft:
    files: dict[str, str]
    meters: dict[str, MeterFile]
    first_day: dt.date  # to replay
    last_day: dt.date


def draft_community(
    folder: Path, paths: Sequence[Path], timezone: str, currency: str, buy_price: float, sell_price: float
) -> Draft:
    zone(timezone)
    by_name = {path.stem: path for path in paths}
    if len({name.casefold() for name in by_name} - {"community"}) < len(paths):
        raise InputError("a member is named after its file; give each a name of its own, and not 'community'")
    meters = gather(by_name, lambda name: read_meter_file(by_name[name], timezone, folder))
    first, last = (
        max(each.first_day for each in meters.values()),
        min(each.last_day for each in meters.values()),
    )
    if (days := (last - first).days) < _FEWEST_LEARNING_DAYS:
        spans = "; ".join(f"{name} has {each.first_day} to {each.last_day}" for name, each in meters.items())
        raise InputError(f"the files need at least three whole days in common, but {spans}")
    coarsest = max(_FINEST_SLOT_MINUTES, *(each.step_minutes for each in meters.values()))
    files, text = (
        {},
        f"""\
# This file is public: every member and the clearing house hold the same copy.
name = {toml_value(folder.resolve().name or "community")}
timezone = {toml_value(timezone)}
currency = {toml_value(currency)}
slot_minutes = {next((each for each in SLOT_MINUTES if each >= coarsest), SLOT_MINUTES[-1])}

[market]
topology = "pool"        # the house learns only sums
contracts = "sealed"     # and of each member only its money for a month
settlement = "metered"   # members pay for what their meters shared
typical_price_per_kwh = {max(abs(buy_price), abs(sell_price), 0.01)!r}

# What is due on each shared kWh. It can decide whether sharing pays.
# [charges]
# buyer_per_kwh = 0.03
""",
    )
    for name, meter in meters.items():
        answers, file = Answers(buy_price, sell_price, meter), f"{folder_name(name)}.toml"
        files[file] = site_text(answers)
        text += f"\n[[members]]\nname = {toml_value(name)}\nsite = {toml_value(file)}\n"
        text += f"trade_limit_kw = {answers.limit_kw}\n"
    parse_community(text, "the community")
    learning = max(_FEWEST_LEARNING_DAYS, min(_LEARNING_DAYS, days // 2))
    return Draft({"community.toml": text} | files, meters, first + dt.timedelta(learning), last)
