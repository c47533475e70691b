"""Reading a user's TOML file into a validated model, with every fault named."""

import re
import tomllib
import unicodedata
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError
from pydantic_core import ErrorDetails

from common.errors import InputError, problems_in
from common.system.files import read_bytes
from common.system.text import decode

MAX_TOML_BYTES = 16 * 2**20  # a thousand members with keys take under 1 MB
MAX_NAME_CHARACTERS = 64
LARGEST_NUMBER = 1e12  # far above any real figure, far below where squares overflow

_SLIPS = {
    r"\\": "write a path with / or in 'single quotes'",
    r"[\u00a0\u202f\u200b]": "that line holds an invisible or no-break space, so type it again",
    r"[“”„‘’]": 'use straight "quotes"',
    r"= *-?\d+,\d": "write a decimal point, not a comma",
}


class Table(BaseModel):
    """A TOML table in which an unknown key, NaN or infinity is an error."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        arbitrary_types_allowed=True,
        validate_default=True,
        defer_build=True,
    )


def _plain_name(name: str) -> str:
    name = unicodedata.normalize("NFC", name)
    if not name.strip() or len(name) > MAX_NAME_CHARACTERS:
        raise ValueError(f"a name needs 1 to {MAX_NAME_CHARACTERS} characters; found {name!r}")
    if any(unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp") for character in name):
        raise ValueError(f"the name {name!r} holds a control character; remove it")
    return name


Name = Annotated[str, AfterValidator(_plain_name)]
Number = Annotated[float, Field(strict=True, ge=-LARGEST_NUMBER, le=LARGEST_NUMBER)]
NonNegative = Annotated[float, Field(strict=True, ge=0, le=LARGEST_NUMBER)]
Positive = Annotated[float, Field(strict=True, gt=0, le=LARGEST_NUMBER)]
Fraction = Annotated[float, Field(strict=True, gt=0, le=1)]

_Model = TypeVar("_Model", bound=BaseModel)


def read_text(path: Path) -> str:
    raw = read_bytes(path, MAX_TOML_BYTES + 1)
    if len(raw) > MAX_TOML_BYTES:
        raise InputError(f"{path} is larger than {MAX_TOML_BYTES // 2**20} MB, so it is no settings file")
    with problems_in(path):
        return decode(raw).replace("\r\n", "\n").replace("\r", "\n")


def parse_toml(text: str, place: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        at = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(at[1]) - 1] if at else ""
        hint = "".join(f"; {advice}" for pattern, advice in _SLIPS.items() if re.search(pattern, line))
        raise InputError(f"{place} is not valid TOML: {error}{hint}") from None


def validate(model: type[_Model], data: Mapping[str, Any], place: str, context: object = None) -> _Model:
    try:
        return model.model_validate(data, context=context)
    except ValidationError as error:
        problems = (line for detail in error.errors() for line in _describe(model, data, detail))
        raise InputError(*dict.fromkeys(problems)).within(place) from None


def nearest(word: str, choices: Iterable[str]) -> str:
    """The end of a sentence about a word that is not among the choices."""
    choices = list(choices)
    close = get_close_matches(word.lower(), choices, n=1, cutoff=0.5)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(choices[:20])}"


def repeated(names: Iterable[str]) -> list[str]:
    """Names that occur again, counting those that only case tells apart, as some disks do not."""
    seen: set[str] = set()
    again = []
    for name in names:
        if name.casefold() in seen:
            again.append(name)
        seen.add(name.casefold())
    return again


def _describe(model: type[BaseModel], data: Mapping[str, Any], detail: ErrorDetails) -> list[str]:
    key = _key_path(data, detail["loc"])
    if detail["type"] == "extra_forbidden":
        valid = _table_at(model, detail["loc"][:-1]).model_fields
        return [f"unknown key {key}; {nearest(str(detail['loc'][-1]), valid)}"]
    if detail["type"] == "missing":
        return [f"{key} is missing"]
    if detail["type"] == "value_error":
        return [f"{key}: {line}" if key else line for line in str(detail["ctx"]["error"]).splitlines()]
    if detail["type"] in ("tuple_type", "list_type") and isinstance(detail["input"], dict):
        return [f"{key} is a list of tables; write [[{key}]] with double brackets"]
    wanted = "should be a table" if detail["type"] == "model_type" else detail["msg"].removeprefix("Input ")
    return [f"{key} is {detail['input']!r:.80}, but {wanted[0].lower()}{wanted[1:]}"]


def _key_path(data: Any, location: tuple[int | str, ...]) -> str:
    """`batteries['garage'].charge_kw`: an entry of a list goes by its name, or else counts from one."""
    path = ""
    for step in location:
        try:
            data = data[step]
        except (LookupError, TypeError):
            data = None
        if isinstance(step, int):
            name = data.get("name") if isinstance(data, Mapping) else None
            path += f"[{name!r}]" if isinstance(name, str) else f"[{step + 1}]"
        else:
            path += f".{step}" if path else step
    return path


def _table_at(model: type[BaseModel], location: tuple[int | str, ...]) -> type[BaseModel]:
    for step in location:
        if isinstance(step, str) and step in model.model_fields:
            pending: list[Any] = [model.model_fields[step].annotation]
            while pending:
                candidate = pending.pop()
                if isinstance(candidate, type) and issubclass(candidate, BaseModel):
                    model = candidate
                pending.extend(get_args(candidate))
    return model
