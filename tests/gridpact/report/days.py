"""Results for reports: real clearings of small sites that can be worked by hand, and a reader for pages."""

import copy
import datetime as dt
import json
import re
from html.parser import HTMLParser

from common.market.community import load_community
from gridpact.examples import DEMO_DATES, Example
from gridpact.local.memory import clear_in_memory
from gridpact.local.sites import prepare_sites, site_paths
from gridpact.report import write_report

GRID = "[grid]\nimport_limit_kw = 100\nexport_limit_kw = 100\nbuy_price = 0.3\nsell_price = 0.1\n"
# Alone, the seller earns 24 h × 10 kW × 0.10 = 24 and the buyer pays 24 h × 10 kW × 0.30 = 72.
SELLER = GRID + '[[renewables]]\nname = "sun"\navailable_kw = 10\n'
BUYER = GRID + '[[loads]]\nname = "base"\npower_kw = 10\n'


def clear_file(file, date):
    community = load_community(file)
    day = community.day(dt.date.fromisoformat(date))
    return clear_in_memory(community, day, prepare_sites(site_paths(community, file), community, day, print))


def example(name):
    return clear_file(Example(name).folder / "community.toml", DEMO_DATES[Example(name)])


def clear(folder, sites=None, date="2026-06-01", market="", tail="", name="pair", currency="EUR"):
    text = f'name = {json.dumps(name)}\ncurrency = {json.dumps(currency)}\ntimezone = "Europe/Berlin"\n'
    text += f"[market]\n{market}\n"
    for number, (member, site) in enumerate((sites or {"farm": SELLER, "homes": BUYER}).items()):
        (folder / f"{number}.toml").write_text(site, encoding="utf-8")
        text += f'[[members]]\nname = {json.dumps(member)}\nsite = "{number}.toml"\ntrade_limit_kw = 50\n'
        text += f"weight = {number + 1}\n" * ("weights" in market)
    (folder / "community.toml").write_text(text + tail, encoding="utf-8")
    return clear_file(folder / "community.toml", date)


def own(result, name):
    """What the member's agent holds."""
    kept = {key: value for key, value in result.items() if key not in ("totals", "left_out")}
    return kept | {"members": {name: result["members"][name]}}


def crowd(result, size):
    """A pool of copies of the result's members, in which a later one trades more."""
    entries = list(result["members"].values())
    members = {}
    for number in range(size):
        entry = members[f"site {number + 1}"] = copy.copy(entries[number % len(entries)])
        entry["trade_kw"] = [kw * (number + 1) / size for kw in entry["trade_kw"]]
    kept = {key: value for key, value in result.items() if key not in ("trades", "payments", "links")}
    return kept | {"topology": "pool", "members": members}


def written(result, folder):
    write_report(result, folder / "report.html")
    return folder / "report.html"


class Page(HTMLParser):
    """A report's text by section, with a bar between table cells, and every tag in it."""

    def __init__(self, result, folder):
        super().__init__()
        self.html = written(result, folder).read_text(encoding="utf-8")
        self.tags, self._parts, self._section = [], {}, "head"
        self.feed(self.html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag in ("section", "header", "dl", "footer"):
            self._section = dict(attributes).get("id", tag)
        self.handle_data(
            " | " if tag in ("td", "th", "dd", "dt") else " " * (tag in ("text", "figure", "span"))
        )

    def handle_data(self, data):
        self._parts.setdefault(self._section, []).append(data)

    def __contains__(self, section):
        return section in self._parts

    def __getitem__(self, section):
        return re.sub(r"\s+", " ", re.sub("[\u2060\u2068\u2069\u200e]", "", "".join(self._parts[section])))
