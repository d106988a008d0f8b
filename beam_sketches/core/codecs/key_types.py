"""From a user's ``key_type`` to its codec."""

import functools
import types
import typing
from collections.abc import Callable, Sequence

from beam_sketches.core import parameters
from beam_sketches.core.codecs.address_keys import AddressKeys
from beam_sketches.core.codecs.compound_keys import OptionalKeys, TupleKeys
from beam_sketches.core.codecs.keys import MAX_KEY_BYTES, BytesKeys, KeyCodec, TextKeys, UuidKeys
from beam_sketches.core.codecs.number_keys import BoolKeys, DecimalKeys, FloatKeys, IntegerKeys
from beam_sketches.core.codecs.time_keys import DateKeys, TimeKeys
from beam_sketches.core.codecs.type_names import FLOATS, INTEGERS, name_of
from beam_sketches.core.errors import InvalidParameterError, brief

_MAX_FIELDS = 64
_FIXED: dict[str | None, KeyCodec] = {
    codec.name: codec
    for codec in (
        *map(IntegerKeys, INTEGERS),
        *map(FloatKeys, FLOATS),
        *map(AddressKeys, ("ipv4", "ipv6", "ip")),
        BoolKeys(),
        UuidKeys(),
        DateKeys(),
        TimeKeys(),
    )
}
_LIMITED: dict[str | None, Callable[[int], KeyCodec]] = {
    codec.name: codec for codec in (TextKeys, BytesKeys, DecimalKeys)
}


def key_codec(key_type: object, max_key_bytes: object) -> KeyCodec:
    """``key_type`` is a type, a sequence of types, ``tuple[...]`` or a name like "(str,int|None)".

    Any of these, or of the fields, may be a union with None.
    """
    limit = parameters.integer("max_key_bytes", max_key_bytes, 1, MAX_KEY_BYTES)
    return (_named if type(key_type) is str else _codec)(key_type, limit)


def _codec(key_type: object, limit: int, *, nested: bool = False) -> KeyCodec:
    choices = _choices(key_type)
    kinds = [kind for kind in choices if not _is_none(kind)]
    if len(kinds) == 2 and set(map(name_of, kinds)) == {"ipv4", "ipv6"}:
        codec: KeyCodec | None = _FIXED["ip"]
    elif len(kinds) != 1:
        codec = None
    elif not nested and (fields := _fields(kinds[0])) is not None:
        if not 1 <= len(fields) <= _MAX_FIELDS:
            raise InvalidParameterError(f"a tuple key_type needs 1 to {_MAX_FIELDS} fields")
        codec = TupleKeys([_codec(field, limit, nested=True) for field in fields], limit)
    else:
        name = name_of(kinds[0])
        codec = _LIMITED[name](limit) if name in _LIMITED else _FIXED.get(name)
    if codec is None:
        raise InvalidParameterError(
            "key_type must be int, float, a NumPy number type, bool, Decimal, str, bytes, UUID, "
            "date, datetime, IPv4Address or IPv6Address; one of these | None; or a flat tuple of "
            f"such types; not {brief(key_type)}"
        )
    return OptionalKeys(codec) if len(kinds) < len(choices) else codec


_named = functools.lru_cache(maxsize=256)(_codec)


def _choices(kind: object) -> list[object]:
    """The members of a union, or else the type alone."""
    if isinstance(kind, str):
        head, bracket, tail = kind.rpartition(")")
        first, *rest = tail.split("|")
        return [head + bracket + first, *rest]
    is_union = typing.get_origin(kind) in (typing.Union, types.UnionType)
    return list(typing.get_args(kind)) if is_union else [kind]


def _is_none(kind: object) -> bool:
    return kind is type(None) or (isinstance(kind, str) and kind.strip().lower() == "none")


def _fields(kind: object) -> Sequence[object] | None:
    if typing.get_origin(kind) is tuple:
        return list(typing.get_args(kind))
    if isinstance(kind, str) and (name := kind.strip()).startswith("(") and name.endswith(")"):
        return name[1:-1].split(",")
    return list(kind) if isinstance(kind, tuple | list) else None
