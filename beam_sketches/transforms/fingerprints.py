"""Keys of any length: their one plain form and their fingerprints."""

import numbers
import uuid
from collections.abc import Hashable
from datetime import date, datetime
from decimal import Decimal
from ipaddress import IPv4Address, IPv6Address

import mmh3
import numpy as np

from beam_sketches.core.codecs.codec import wrong_type
from beam_sketches.core.codecs.key_types import key_codec
from beam_sketches.core.codecs.keys import MAX_KEY_BYTES
from beam_sketches.core.codecs.number_keys import spelled
from beam_sketches.core.codecs.times import from_beam
from beam_sketches.core.errors import InvalidUpdateError, brief

FINGERPRINT_TYPE = "int32"
"""Short, since a collision costs only one more key to count."""

_OTHER_TYPES = (
    (float | np.floating, "float"),
    (Decimal, "decimal"),
    (datetime | np.datetime64, "datetime"),
    (date, "date"),
    (IPv4Address | IPv6Address, "ip"),
)


def plain_key(key: object) -> Hashable:
    """The key in built-in types, as a sketch of its type would give it back."""
    if isinstance(key, str):
        if not key.isascii():
            try:
                key.encode()
            except UnicodeEncodeError:
                raise InvalidUpdateError(
                    f"the key {brief(key)} holds a lone surrogate; repair it, or use bytes"
                ) from None
        return str.__str__(key)
    if type(key) is int or isinstance(key, uuid.UUID):
        return key
    if isinstance(key, bytes | bytearray | memoryview):
        return bytes(key)
    if isinstance(key, tuple | list):
        return tuple(map(plain_key, key))
    if isinstance(key, bool | np.bool_):
        return bool(key)
    if isinstance(key, numbers.Integral) and not isinstance(key, np.timedelta64):
        return int(key)
    key = from_beam(key)
    for kinds, name in _OTHER_TYPES:
        if isinstance(key, kinds):
            codec = key_codec(name, MAX_KEY_BYTES)
            plain: Hashable = codec.decode(codec.encode_checked([codec.check(key)]))[0]
            return plain
    raise wrong_type(key, "key", "a type that key_type takes", "convert it")


def fingerprint(key: Hashable) -> int:
    """Of a plain key. Equal keys have one, even 1, 1.0 and True."""
    return mmh3.hash((key if type(key) is str else _spelling(key)).encode())


def _spelling(key: Hashable) -> str:
    if type(key) is tuple:
        return f"({', '.join(map(_spelling, key))})"
    return spelled(Decimal(key)) if isinstance(key, bool | float | Decimal) else ascii(key)
