"""A folder for each member that holds its site file and its own data, and nobody else's."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, MutableMapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomlkit

from agents.feeds.series import feed_tables
from agents.series.spec import Quantity, file_series, quantity_of
from common.errors import InputError, problems_in
from common.system.files import read_bytes
from common.system.logs import log
from common.system.tomlfile import parse_toml, read_text
from gridpact.compose.extracts import extract
from gridpact.compose.folder import Files

SITE_FILE = "site.toml"
_INNER_SERIES = ("history", "add", "value", "fallback")  # they measure what the series around them does


@dataclass(frozen=True)
class _Use:
    """A table in a site file that names a file. Changing `table` changes the site's document."""

    table: MutableMapping[str, Any]
    keys: dict[str, Any]  # as they were
    quantity: Quantity | None
    path: Path

    @property
    def rows(self) -> str:
        return json.dumps(
            [self.keys.get(key) for key in ("sheet", "table", "where")], sort_keys=True, default=str
        )

    @property
    def part(self) -> tuple[str, str]:
        return self.rows, str(self.keys.get("column", self.quantity))


def _uses(node: Any, key: str, folder: Path) -> Iterator[_Use]:
    if isinstance(node, MutableMapping) and isinstance(node.get("file"), str):
        keys = node.unwrap()  # type: ignore[attr-defined]
        if "\0" in keys["file"]:
            raise InputError(f"{key}: {keys['file']!r} is not the name of a file")
        yield _Use(node, keys, quantity_of(key), folder / keys["file"])
    if isinstance(node, Mapping):
        for name, value in node.items():
            yield from _uses(value, key if name in _INNER_SERIES else name, folder)
    elif isinstance(node, list):
        for entry in node:
            yield from _uses(entry, key, folder)


def private_folders(sites: Mapping[str, Path], timezone: str, is_closed: bool = False) -> dict[str, Files]:
    """A file is copied whole unless members read different parts of it; then each gets only its part."""
    documents, uses = {}, {}
    readers: dict[Path, dict[str, set[tuple[str, str]]]] = defaultdict(lambda: defaultdict(set))
    for name, path in sites.items():
        text = read_text(path)
        tables = parse_toml(text, str(path))
        documents[name] = tomlkit.parse(text)
        uses[name] = list(_uses(documents[name], "", path.parent))
        if "notify" in documents[name]:
            log.warning(
                f"{path}: [notify] acts inside the container, which has its own programs and localhost"
            )
        _warn_of_broker(path, tables.get("mqtt"))
        _warn_of_feeds(path, tables, is_closed)
        for use in uses[name]:
            readers[use.path.resolve()][name].add(use.part)
    divided = {path for path, parts in readers.items() if len(set(map(frozenset, parts.values()))) > 1}
    folders = {}
    for name, document in documents.items():
        with problems_in(name):
            folders[name] = _data_files(name, uses[name], divided, timezone)
        folders[name][SITE_FILE] = document.as_string().encode()
    return folders


def _warn_of_broker(path: Path, mqtt: Any) -> None:
    if not isinstance(mqtt, dict):
        return
    if mqtt.get("host") in ("localhost", "127.0.0.1", "::1"):
        log.warning(f"{path}: mqtt.host is the container itself; give an address that it can reach")
    if isinstance(password := mqtt.get("password"), dict) and "env" in password:
        log.warning(
            f"{path}: the container has its own environment; keep mqtt.password in a file, "
            "or pass the variable on in compose.override.yaml"
        )


def _warn_of_feeds(path: Path, tables: Mapping[str, Any], is_closed: bool) -> None:
    for key, table in feed_tables(tables):
        if is_closed:
            log.warning(f"{path}: {key} names a feed, which a cluster for one --date has no route to")
        while isinstance(table, Mapping):
            if isinstance(token := table.get("token"), Mapping) and "env" in token:
                log.warning(
                    f"{path}: the container has its own environment; keep the token of {key} in a file, "
                    "or pass the variable on in compose.override.yaml"
                )
            table = table.get("fallback")  # type: ignore[assignment]


def _data_files(member: str, uses: list[_Use], divided: set[Path], timezone: str) -> Files:
    groups: dict[tuple[Path, str | None], list[_Use]] = defaultdict(list)
    for use in uses:
        path = use.path.resolve()
        groups[path, use.rows if path in divided else None].append(use)
    files, taken = {}, {SITE_FILE}
    for (path, rows), group in groups.items():
        named = group[0].path
        name = _free_name(named.stem, named.suffix if rows is None else ".csv", taken)
        if not path.exists():
            log.warning(f"{member}: there is no {named} yet; the agent will look for {name} in its folder")
        elif not path.is_file():
            raise InputError(f"{named} is a folder or a device, not a file")
        else:
            files[name] = read_bytes(path) if rows is None else _own_part(path, group, timezone)
        for use in group:
            use.table["file"] = name
    return files


def _own_part(path: Path, group: list[_Use], timezone: str) -> bytes:
    try:
        part = extract(path, [(file_series(use.keys), use.quantity) for use in group], timezone)
    except (InputError, ValueError, OSError) as error:
        raise InputError(
            f"{path} also holds other members' data, and cannot be divided: {error}; "
            "give each member a file of its own"
        ) from None
    for use, change in zip(group, part.changes, strict=True):
        for key, value in change.items():
            if value is None:
                use.table.pop(key, None)
            else:
                use.table[key] = value
    return part.content


def _free_name(stem: str, suffix: str, taken: set[str]) -> str:
    name, number = stem + suffix, 1
    while name.casefold() in taken:
        number += 1
        name = f"{stem}-{number}{suffix}"
    taken.add(name.casefold())
    return name
