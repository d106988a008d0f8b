"""The keys that ExactTopKeys counts, which may be of any length, and their fingerprints."""

import uuid
from collections.abc import Hashable
from datetime import date
from decimal import Decimal
from ipaddress import IPv4Address, IPv6Address

import mmh3
import numpy as np

from beam_sketches.core import group_keys
from beam_sketches.core.codecs.codec import wrong_type
from beam_sketches.core.codecs.columns import is_null
from beam_sketches.core.codecs.number_keys import spelled
from beam_sketches.core.codecs.times import from_beam
from beam_sketches.core.errors import InvalidUpdateError, brief

FINGERPRINT_TYPE = "int32"
"""Short, since a collision costs only one more key to count."""

_KEY_TYPES = str, bytes, int, float, Decimal, date, uuid.UUID, IPv4Address, IPv6Address


def checked_key(key: object) -> Hashable:
    """The plain key, as a sketch of its type would give it back; or InvalidUpdateError."""
    if type(key) is int or (type(key) is str and key.isascii()):
        return key
    if isinstance(key, tuple | list):
        return tuple(map(checked_key, key))
    if isinstance(key, str):
        try:
            return key.encode().decode()
        except UnicodeEncodeError:
            raise InvalidUpdateError(
                f"the key {brief(key)} holds a lone surrogate; repair it, or use bytes"
            ) from None
    if isinstance(key, np.datetime64) and not is_null(key):
        key = key.astype("M8[us]")  # even one of whole days is a datetime to a sketch
    plain = group_keys.plain(from_beam(key))
    if is_null(plain) or not isinstance(plain, _KEY_TYPES):
        raise wrong_type(key, "key", "a type that key_type takes", "convert it")
    return int(plain) if isinstance(plain, int) and not isinstance(plain, bool) else plain


def fingerprint(key: Hashable) -> int:
    """A 32-bit hash of a ``checked_key``. Equal keys get the same one, even 1, 1.0 and True."""
    return mmh3.hash((key if type(key) is str else _spelling(key)).encode())


def _spelling(key: Hashable) -> str:
    if type(key) is tuple:
        return f"({', '.join(map(_spelling, key))})"
    return spelled(Decimal(key)) if isinstance(key, bool | float | Decimal) else ascii(key)
