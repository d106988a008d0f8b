"""Keys of any length: their one plain form, their order and their fingerprints."""

import numbers
import uuid
from typing import Any

import mmh3

from beam_sketches.core.codecs.codec import wrong_type
from beam_sketches.core.errors import InvalidUpdateError, brief

FINGERPRINT_TYPE = "int32"
"""Short, since a collision costs only one more key to count."""


def plain_key(key: Any) -> Any:
    """The key in built-in types, so that keys are equal just when they look the same."""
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
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        return int(key)
    raise wrong_type(key, "key", "int, str, bytes, UUID or a tuple of these", "convert it")


def fingerprint(key: Any) -> int:
    """Of a plain key."""
    return mmh3.hash((key if type(key) is str else ascii(key)).encode())


def sort_key(key: Any) -> Any:
    """Orders plain keys, even of mixed types."""
    return type(key).__name__, tuple(map(sort_key, key)) if type(key) is tuple else key
