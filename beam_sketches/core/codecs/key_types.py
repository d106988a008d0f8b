"""From a user's ``key_type`` to its codec, tuples included."""

import typing
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from beam_sketches.core import parameters
from beam_sketches.core.codecs.codec import wrong_type
from beam_sketches.core.codecs.columns import Column, is_arrow, plain
from beam_sketches.core.codecs.keys import (
    BytesKeys,
    IntegerKeys,
    KeyCodec,
    TextKeys,
    UuidKeys,
    check_length,
)
from beam_sketches.core.codecs.type_names import INTEGERS, name_of
from beam_sketches.core.errors import InvalidParameterError, InvalidUpdateError, brief
from beam_sketches.core.key_batch import Keys

MAX_KEY_BYTES = 4096
_MAX_FIELDS = 64


def key_codec(key_type: Any, max_key_bytes: object) -> KeyCodec:
    """``key_type`` is a type, a sequence of types, ``tuple[...]`` or a name like "(str,int)"."""
    limit = parameters.integer("max_key_bytes", max_key_bytes, 1, MAX_KEY_BYTES)
    if typing.get_origin(key_type) is tuple:
        key_type = typing.get_args(key_type)
    elif isinstance(key_type, str) and key_type.startswith("(") and key_type.endswith(")"):
        key_type = key_type[1:-1].split(",")
    if not isinstance(key_type, tuple | list):
        return _field_codec(key_type, limit)
    if not 1 <= len(key_type) <= _MAX_FIELDS:
        raise InvalidParameterError(f"a tuple key_type needs 1 to {_MAX_FIELDS} fields")
    return TupleKeys([_field_codec(field, limit) for field in key_type], limit)


def _field_codec(kind: Any, limit: int) -> KeyCodec:
    name = name_of(kind)
    if name in INTEGERS:
        return IntegerKeys(name)
    if name == "uuid":
        return UuidKeys()
    if name in ("str", "bytes"):
        return TextKeys(limit) if name == "str" else BytesKeys(limit)
    raise InvalidParameterError(
        "key_type must be int, a NumPy integer type, str, bytes, uuid.UUID or a flat tuple of "
        f"these, not {brief(kind)}"
    )


class TupleKeys(KeyCodec):
    """The fields end to end. A str or bytes field that is not last follows its 2-byte length.

    ``max_key_bytes`` limits the str and bytes fields together.
    """

    def __init__(self, fields: Sequence[KeyCodec], max_key_bytes: int) -> None:
        self.name = f"({','.join(field.name for field in fields)})"
        self._fields = fields
        self._limit = max_key_bytes
        self._varies = [isinstance(field, BytesKeys) for field in fields]
        self._counted = [*self._varies[:-1], False]
        self.shortest = sum(field.shortest for field in fields) + 2 * sum(self._counted)
        self.longest = self.shortest + (max_key_bytes if any(self._varies) else 0)

    def check(self, item: Any) -> tuple[Any, ...]:
        # Lists count too: JSON and two-dimensional arrays have no tuples.
        if not isinstance(item, tuple | list):
            raise wrong_type(item, "key", f"a tuple {self.name}", "convert it")
        if len(item) != len(self._fields):
            raise InvalidUpdateError(
                f"the key {brief(item)} has {len(item)} fields, but key_type is {self.name}"
            )
        try:
            key = tuple(field.check(x) for field, x in zip(self._fields, item, strict=True))
        except InvalidUpdateError as error:
            raise InvalidUpdateError(f"in {brief(item)}, {error.problem}") from None
        strings = (x.encode() if isinstance(x, str) else x for x in key)
        check_length(key, sum(len(x) for x in strings if isinstance(x, bytes)), self._limit)
        return key

    def encode_clean(self, column: Column) -> Keys | None:
        columns = self._split_columns(column)
        if len(columns) != len(self._fields):
            return None
        parts = []
        for field, counted, values in zip(self._fields, self._counted, columns, strict=True):
            keys = field.encode_clean(values)
            if keys is None:
                return None
            if counted:
                parts.append(Keys.of_width(keys.lengths.astype(">u2").view(np.uint8), 2))
            parts.append(keys)
        joined = Keys.joined(parts)
        return joined if joined.longest <= self.longest else None

    def _split_columns(self, column: Column) -> list[Column]:
        count = len(self._fields)
        if is_arrow(column) and str(column.type).startswith("struct"):
            return [plain(field) for field in column.flatten()]
        if (
            isinstance(column, list)
            and all(issubclass(kind, tuple | list) for kind in set(map(type, column)))
            and set(map(len, column)) <= {count}
        ):
            return [[item[i] for item in column] for i in range(count)]
        return []

    def _whole_fields(self, data: bytes) -> Iterator[tuple[bytes, int]]:
        """Each field that ``data`` holds in full, with the position after it."""
        at = 0
        for field, varies, counted in zip(self._fields, self._varies, self._counted, strict=True):
            length = len(data) - at if varies else field.longest
            if counted:
                length, at = int.from_bytes(data[at : at + 2], "big"), at + 2
            if at + length > len(data):
                return
            yield data[at : at + length], at + length
            at += length

    def _decode(self, keys: Keys) -> list[Any]:
        rows = []
        for key in keys.strings():
            found = list(self._whole_fields(key))
            if len(found) != len(self._fields) or found[-1][1] != len(key):
                raise ValueError("the fields do not fill the key")
            rows.append([data for data, _ in found])
        columns = [
            field.decode(Keys.of_strings([row[i] for row in rows]))
            for i, field in enumerate(self._fields)
        ]
        return list(zip(*columns, strict=True))

    def decode_prefix(self, prefix: bytes) -> tuple[Any, ...] | None:
        """The leading fields. A final str or bytes field may be cut short."""
        found = list(self._whole_fields(prefix))
        if len(found) == len(self._fields) and self._varies[-1] and not found[-1][0]:
            found.pop()
        if not found or found[-1][1] != len(prefix):
            return None
        pairs = zip(self._fields, found, strict=False)
        fields = tuple(field.decode_prefix(data) for field, (data, _) in pairs)
        return None if None in fields else fields
