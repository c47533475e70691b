"""What every message and signed record is made of."""

import hashlib
from functools import cache
from typing import Annotated, Any

import msgpack
from pydantic import BaseModel, ConfigDict, Field, SerializerFunctionWrapHandler, model_serializer

Hash = Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")]
Signature = Annotated[str, Field(pattern=r"^[0-9a-f]{128}$")]
Count = Annotated[int, Field(ge=0, lt=2**31)]
Amount = Annotated[float, Field(gt=-1e15, lt=1e15)]


class Record(BaseModel):
    """Data from another party or from disk: nothing is coerced, and nothing unknown is let through."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        strict=True,
        allow_inf_nan=False,
        str_max_length=2000,  # measuring a string also refuses half a surrogate pair, which JSON can hold
        defer_build=True,
    )


class Extended(Record):
    """Its optional keys came with a later format. Left out while unset, they change no earlier hash."""

    @model_serializer(mode="wrap")
    def _without_unset_keys(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        optional = _optional_keys(type(self))
        return {key: value for key, value in dump(self).items() if value is not None or key not in optional}


@cache
def _optional_keys(kind: type[Record]) -> frozenset[str]:
    return frozenset(key for key, field in kind.model_fields.items() if not field.is_required())


def fingerprint(purpose: str, content: Any) -> str:
    """SHA-256 of the msgpack array [purpose, content], with maps in the order given."""
    return hashlib.sha256(msgpack.packb([purpose, content])).hexdigest()
