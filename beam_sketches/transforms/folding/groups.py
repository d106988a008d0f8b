"""The keys of a PerKey transform, in forms that can cross a shuffle.

Beam groups by a key's bytes, and has no deterministic ones for times, decimals, addresses or NumPy
scalars. Such a key travels as a marked tuple of text. Runners keep these forms in their state.
"""

import ipaddress
from collections.abc import Callable, Hashable
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.core.codecs.number_keys import spelled

GLOBAL_KEY = 0

_MARK = "\0beam-sketches"
_PLAIN = frozenset({str, int, float, bool, bytes, type(None)})
_ADDRESSES = ipaddress.IPv4Address, ipaddress.IPv6Address
_NETWORKS = ipaddress.IPv4Network, ipaddress.IPv6Network
_SPECIAL = np.generic, date, time, timedelta, Timestamp, Decimal, *_ADDRESSES, *_NETWORKS
_MICROSECOND = timedelta(microseconds=1)

_READERS: dict[str, Callable[[str], Hashable]] = {
    "datetime": datetime.fromisoformat,
    "date": date.fromisoformat,
    "time": time.fromisoformat,
    "timedelta": lambda text: int(text) * _MICROSECOND,
    "timestamp": lambda text: Timestamp(micros=int(text)),
    "decimal": Decimal,
    "address": lambda text: (ipaddress.ip_interface if "/" in text else ipaddress.ip_address)(text),
    "network": ipaddress.ip_network,
}

_CODER = beam.coders.FastPrimitivesCoder().as_deterministic_coder("the keys of a sketch")


def portable(key: Hashable) -> Hashable:
    """A form that Beam encodes deterministically, and alike for equal keys of a type."""
    if type(key) in _PLAIN:
        return key
    if isinstance(key, tuple):
        return _mapped(portable, key)
    if not isinstance(key, _SPECIAL):
        return key
    if isinstance(key, np.generic):
        return portable(_builtin(key))
    if key != key:  # NaT, or a decimal NaN
        return None
    return _MARK, *_as_text(key)


def restored(key: Hashable) -> Hashable:
    """The inverse of ``portable``, in built-in types. A time with a zone comes back in UTC."""
    if not isinstance(key, tuple):
        return key
    if len(key) == 3 and key[0] == _MARK:
        return _READERS[key[1]](key[2])
    return _mapped(restored, key)


def key_to_bytes(key: Hashable, coder: beam.coders.Coder = _CODER) -> bytes:
    return bytes(coder.encode(portable(key)))


def key_from_bytes(data: bytes, coder: beam.coders.Coder = _CODER) -> Hashable:
    return restored(coder.decode(data))


def portable_type(hint: object) -> object:
    """The type hint of the portable forms of keys. Where it can, it keeps their coder."""
    constraints = getattr(hint, "_inner_types", None)
    inner = list(constraints()) if constraints else getattr(hint, "__annotations__", {}).values()
    special = isinstance(hint, type) and issubclass(hint, _SPECIAL)
    changes = special or any(portable_type(x) is not x for x in inner if x is not hint)
    return Any if changes and not is_portable(hint) else hint


def is_portable(hint: object) -> bool:
    """Whether keys with this type hint can cross a shuffle as they are."""
    return bool(beam.coders.registry.get_coder(hint).is_deterministic())


def _mapped(function: Callable[[Hashable], Hashable], key: tuple[Hashable, ...]) -> Hashable:
    fields = map(function, key)
    return tuple(fields) if type(key) is tuple else tuple.__new__(type(key), fields)


def _builtin(scalar: np.generic) -> Hashable:
    if isinstance(scalar, np.timedelta64):
        scalar = scalar.astype("m8[us]")
    elif isinstance(scalar, np.datetime64) and scalar.dtype != "M8[D]":
        scalar = scalar.astype("M8[us]")
    item: Hashable = float(scalar) if isinstance(scalar, np.floating) else scalar.item()
    return item


def _as_text(key: object) -> tuple[str, str]:
    if isinstance(key, datetime):
        moment = key if key.utcoffset() is None else key.astimezone(UTC)
        return "datetime", moment.isoformat(timespec="microseconds")
    if isinstance(key, date | time):
        return "date" if isinstance(key, date) else "time", key.isoformat()
    if isinstance(key, timedelta):
        return "timedelta", str(key // _MICROSECOND)
    if isinstance(key, Timestamp):
        return "timestamp", str(key.micros)
    if isinstance(key, Decimal):
        return "decimal", spelled(key)
    return "address" if isinstance(key, _ADDRESSES) else "network", str(key)
