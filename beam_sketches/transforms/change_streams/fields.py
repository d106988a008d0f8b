"""Read JSON text, and find fields in it by name, by dotted path or with a function."""

import json
from collections.abc import Mapping

import msgspec

from beam_sketches.core.errors import InvalidUpdateError
from beam_sketches.transforms.folding.elements import Field, RowFunction, field_of

TEXT = (bytes, str, bytearray)


def parsed(text: bytes | str | bytearray) -> object:
    """The JSON value, or None for blank text."""
    try:
        return msgspec.json.decode(text)
    except (ValueError, msgspec.DecodeError):  # which is no ValueError in msgspec 0.19
        pass
    try:  # slower, but it takes NaN, a byte order mark and lone surrogates
        return json.loads(text) if text.strip() else None
    except ValueError as error:
        raise InvalidUpdateError(
            f"the record is not JSON ({error}); have the source write JSON (Debezium: "
            "JsonConverter), or decode each record into a dict first"
        ) from None


def getter(field: Field) -> RowFunction:
    if callable(field):
        return field
    if not isinstance(field, str):
        getters = [getter(name) for name in field]
        return lambda row: tuple([get(row) for get in getters])
    return lambda row: row[field] if type(row) is dict and field in row else _follow(row, field)


def _follow(row: object, path: str) -> object:
    """A field whose own name has the dots comes first. A path through a null gives null."""
    head, dot, rest = path.partition(".")
    if not dot or (path in row if isinstance(row, Mapping) else hasattr(row, path)):
        return field_of(row, path)
    inner = field_of(row, head)
    if isinstance(inner, TEXT):  # as a json column or a MongoDB document arrives
        inner = parsed(inner)
    return None if inner is None else _follow(inner, rest)


def columns_read(*fields: Field | None) -> frozenset[str] | None:
    """The columns that the fields can read, or None if one is a function and can read any."""
    names: list[str] = []
    for field in fields:
        if callable(field):
            return None
        names += [field] if isinstance(field, str) else field or ()
    return frozenset(names) | {name.partition(".")[0] for name in names}
