"""Keeping a user's own `common.py` or `agents/` from being taken for our packages of those names."""

import importlib.util
import sys
from collections.abc import Callable
from importlib.machinery import PathFinder
from pathlib import Path
from typing import NoReturn

_PACKAGES = ("common", "agents", "clearinghouse")
_ROOT = Path(__file__).resolve().parents[1]


def claim_packages() -> None:
    """Load ours from where they are installed. One process cannot hold two modules of one name."""
    for name in _PACKAGES:
        ours = _ROOT / name / "__init__.py"
        if loaded := sys.modules.get(name):
            file = getattr(loaded, "__file__", None)
            if not file or Path(file).resolve() != ours.resolve():
                raise _clash(name, file or next(iter(getattr(loaded, "__path__", ())), name))
            continue
        rival = PathFinder.find_spec(name)
        spec = importlib.util.spec_from_file_location(name, ours)
        assert spec and spec.loader
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        if rival and not (rival.origin and Path(rival.origin).resolve() == ours.resolve()):
            place = rival.origin or next(iter(rival.submodule_search_locations or ()), name)
            vars(module)["__getattr__"] = _explain_missing(name, place)


def _explain_missing(package: str, rival: str) -> Callable[[str], NoReturn]:
    """For the script that goes on to import its own module, and gets ours."""

    def missing(attribute: str) -> NoReturn:
        # Not an ImportError: pickle and others probe every module, and expect this one.
        raise AttributeError(f"{package} has no {attribute!r}: {_clash(package, rival)}")

    return missing


def _clash(name: str, rival: str) -> ImportError:
    return ImportError(
        f"{rival} has the same name as gridpact's own package {name!r}, and one program cannot use both; "
        "rename it, or move it into a package of your own"
    )
