"""Everything in a cluster's folder, from a community file."""

import datetime as dt
import hashlib
import re
import sys
import unicodedata
from pathlib import Path
from typing import Any

import jinja2
import tomlkit

from common.errors import InputError
from common.market.community import Community, parse_community
from common.system.files import read_bytes
from common.system.logs import log
from common.system.tomlfile import read_text
from gridpact.compose.folder import SCRIPTS, ClusterFolder
from gridpact.compose.image import build_context, image_name
from gridpact.compose.sites import SITE_FILE, private_folders
from gridpact.local.sites import prepare_sites, site_paths

HOUSE_ADDRESS = "tcp://house:5555"
_LONGEST_SLUG = 24  # a container's name holds two, and should fit the 63 characters of a DNS label


def write_cluster(
    community_file: Path,
    out: Path,
    date: dt.date | None,
    base_image: str | None,
    wheels: Path | None,
    *,
    settle: bool = False,
) -> str:
    """Without a date, the house and the agents run as daily services. Returns the image's name."""
    text = read_text(community_file)
    community = parse_community(text, str(community_file))
    sites = site_paths(community, community_file)
    folder = ClusterFolder(out)
    if settle and not community.is_metered:
        raise InputError(f'{community_file}: --settle needs market.settlement = "metered"')
    if date and not settle:
        prepare_sites(sites, community, community.day(date), log.warning)
    services = {name: service_name(name) for name in community.names}

    files = {"community/community.toml": _keyed(text, community, services, folder).encode()}
    for name, private in private_folders(sites, community.timezone, is_closed=bool(date)).items():
        files |= {f"sites/{services[name]}/{file}": content for file, content in private.items()}
    context = build_context(wheels)
    files |= {f"image/{file}": content for file, content in context.items()}

    # The pinned libraries are those installed here, and are sure to exist for this Python.
    base_image = base_image or f"python:{sys.version_info.major}.{sys.version_info.minor}-slim"
    image = image_name(context, base_image)
    values = {
        "date": date,
        "settle": settle,
        "services": services,
        "parties": ["house", *services.values()],
        "key_marks": {party: folder.key(party).signing.hex()[:16] for party in ("house", *services.values())},
        "owner": folder.owner,
        "image": image,
        "base_image": base_image,
    }
    files |= {name: _render(name, values).encode() for name in ("compose.yaml", *SCRIPTS)}
    # Volumes go by the project's name. The house's first key keeps any two clusters' ledgers apart.
    project = f"COMPOSE_PROJECT_NAME=gridpact-{folder.key('house').signing.hex()[:8]}\n".encode()
    files[".env"] = (
        read_bytes(out / ".env") if (out / ".env").exists() else project
    )  # also after that key changes
    files[".gitignore"] = b"/keys/\n/sites/\n/results/\n/backups/\n/bills/\n/image/\n"
    folder.write(files)
    return image


def service_name(member: str) -> str:
    """Depends on no other member, so that a key and a volume stay with their owner as the roster changes."""
    plain = unicodedata.normalize("NFKD", member).encode("ascii", "ignore").decode().lower()
    slug = "-".join(re.findall(r"[a-z0-9]+", plain))[:_LONGEST_SLUG].strip("-")
    if member.isascii() and slug == member.lower():
        return f"agent-{slug}"
    # No slug holds two hyphens in a row, so no plain name can equal this.
    return f"agent-{slug or 'member'}--{hashlib.sha256(member.encode()).hexdigest()[:8]}"


def _keyed(text: str, community: Community, services: dict[str, str], folder: ClusterFolder) -> str:
    document: Any = tomlkit.parse(text)
    parties = {"house": document.setdefault("house", tomlkit.table())}
    parties["house"]["address"] = HOUSE_ADDRESS
    for name, member in zip(community.names, document["members"], strict=True):
        member["site"] = f"../sites/{services[name]}/{SITE_FILE}"
        parties[services[name]] = member
    for party, table in parties.items():
        public = str(folder.key(party))
        if table.get("public_key", public) != public:
            log.warning(f"{party} has another public_key in the cluster: that of keys/{party}.key")
        table["public_key"] = public
    return str(document.as_string())


def _yaml_text(text: str) -> str:
    """A quoted YAML string in which Compose expands nothing."""
    plain = (c if c.isprintable() and c not in '"\\' else f"\\U{ord(c):08X}" for c in text)
    return f'"{"".join(plain).replace("$", "$$")}"'


def _render(name: str, values: dict[str, Any]) -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("gridpact.compose"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters["text"] = _yaml_text
    return templates.get_template(f"{name}.j2").render(values)
