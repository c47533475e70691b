"""Writing clusters, and communities to make them from."""

import json
from pathlib import Path

from tests.processes import gridpact

ROOT = Path(__file__).parents[2]
DEMO = ROOT / "gridpact/examples/three-microgrids/community.toml"
DATE = "2016-01-18"
AWKWARD_NAMES = [
    "$HOME ${PATH} $$",
    'O\'Neil "B" \\ #: x',
    "../up/down",
    "--date",
    "東京 ⚡\U0001f50b",
    "Müller",
]
GRID = "[grid]\nimport_limit_kw = 100\nexport_limit_kw = 100\nbuy_price = 0.3\nsell_price = 0.1\n"


def generate(community, out, *options):
    gridpact("compose", community, "--out", out, *options)
    return out


def write_community(folder, sites, market=""):
    """`sites` maps each member's name to what its site file holds beside the grid."""
    folder.mkdir(parents=True, exist_ok=True)
    text = f'name = "pilot"\ntimezone = "UTC"\ncurrency = "EUR"\n[market]\n{market}\n'
    for number, (name, site) in enumerate(sites.items()):
        (folder / f"site{number}.toml").write_text(GRID + site)
        text += f"[[members]]\nname = {json.dumps(name, ensure_ascii=False)}\n"
        text += f'site = "site{number}.toml"\ntrade_limit_kw = 50\n'
    (folder / "community.toml").write_text(text)
    return folder / "community.toml"


def load(series):
    return f'[[loads]]\nname = "base"\npower_kw = {series}\n'
