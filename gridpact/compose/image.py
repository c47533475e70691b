"""The image's build context, made from the gridpact that is running: no checkout or index is needed."""

import hashlib
import re
import tomllib
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

import tomlkit

from common.errors import InputError
from common.system.files import read_bytes
from gridpact.compose.folder import Files

_ROOT = Path(__file__).parents[2]
_DOCKERFILE = Path(__file__).with_name("Dockerfile")
_PACKAGES = ("gridpact", "agents", "clearinghouse", "common")


def build_context(wheels: Path | None) -> Files:
    project = {
        "project": {
            "name": "gridpact",
            "version": metadata.version("gridpact"),
            "dependencies": _needed(),
            "scripts": {"gridpact": "gridpact.cli:main"},
        },
        "tool": {
            "setuptools": {
                "packages": {"find": {"include": [f"{package}*" for package in _PACKAGES]}},
                "package-data": {"*": ["**/*"]},
            }
        },
    }
    files = {
        "Dockerfile": read_bytes(_DOCKERFILE),
        "pyproject.toml": tomlkit.dumps(project).encode(),
        "constraints.txt": "".join(f"{pin}\n" for pin in _installed_versions()).encode(),
    }
    files |= {path.relative_to(_ROOT).as_posix(): read_bytes(path) for path in _source_files()}
    if wheels is not None:
        found = sorted(wheels.glob("*.whl"))
        if not found:
            raise InputError(f"--wheels {wheels} holds no .whl file; fill it with `pip download`")
        files |= {f"wheels/{path.name}": read_bytes(path) for path in found}
    return files


def image_name(context: Files, base_image: str) -> str:
    """Named after its contents, so that an upgrade is always built and nothing else ever is."""
    digest = hashlib.sha256(base_image.encode())
    for name, content in sorted(context.items()):
        digest.update(name.encode() + hashlib.sha256(content).digest())
    return f"gridpact:{digest.hexdigest()[:12]}"


def _source_files() -> Iterator[Path]:
    examples = _ROOT / "gridpact" / "examples"
    for package in _PACKAGES:
        for path in (_ROOT / package).rglob("*"):
            if path.is_file() and "__pycache__" not in path.parts and examples not in path.parent.parents:
                yield path


def _requirements(distribution: str) -> list[str]:
    return [line for line in metadata.requires(distribution) or () if not re.search(r"\bextra\s*==", line)]


def _own_requirements() -> list[str]:
    """In a checkout, what was recorded at the install may be older than the source that the image gets."""
    path = _ROOT / "pyproject.toml"
    project = tomllib.loads(path.read_text(encoding="utf-8")).get("project", {}) if path.exists() else {}
    return list(project["dependencies"]) if project.get("name") == "gridpact" else _requirements("gridpact")


def _needed() -> list[str]:
    (left_out,) = re.findall(r'^ARG LEFT_OUT="(.*)"', _DOCKERFILE.read_text(), re.MULTILINE)
    return [line for line in _own_requirements() if not re.match(rf"({left_out})\b", line)]


def _installed_versions() -> list[str]:
    """The containers then compute with the same solvers as `gridpact run` does here."""
    versions: dict[str, str] = {}
    pending = _needed()
    while pending:
        name = re.split(r"[^\w.-]", pending.pop())[0].lower().replace("_", "-")
        # A venv's own setuptools is older than the build needs.
        if name in versions or name == "setuptools":
            continue
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:  # wanted only on another platform
            continue
        pending += _requirements(name)
    return [f"{name}=={version}" for name, version in sorted(versions.items())]
