"""Which keys are the same group, and the forms in which they are compared and shuffled.

Python's ``==`` cannot decide that. It calls 1 and True equal, and the two 01:00 of the night when
clocks go back, but not two NaNs. Beam groups by a key's bytes, and has no deterministic ones for
times, decimals, addresses or NumPy scalars. So such a key is *marked*: it becomes the tuple of a
mark, the name of its type and its content. Runners keep the portable forms and their bytes in
state, so those must not change.

Beam is imported only for its own types and for bytes, which only pipelines ask for.
"""

import functools
import ipaddress
import math
import typing
from collections.abc import Callable, Hashable, Mapping
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from typing import Any, Protocol

import numpy as np

from beam_sketches.core.codecs.columns import is_instance, is_null
from beam_sketches.core.codecs.number_keys import spelled
from beam_sketches.core.errors import InvalidUpdateError, brief

GLOBAL_KEY = 0
"""The key of all elements, in a transform that has no groups."""

_MARK = "\0beam-sketches"
_SELF_EVIDENT = frozenset({str, int, bytes, type(None)})
_ADDRESSES = ipaddress.IPv4Address, ipaddress.IPv6Address
_NETWORKS = ipaddress.IPv4Network, ipaddress.IPv6Network
_AS_TEXT = date, time, timedelta, Decimal, *_ADDRESSES, *_NETWORKS
_MICROSECOND = timedelta(microseconds=1)
_MOST_DIGITS = 1 << 18  # more than any database's decimals have


class Coder(Protocol):
    def encode(self, value: object) -> bytes: ...
    def decode(self, encoded: bytes) -> Hashable: ...


def canonical(key: object) -> Hashable:
    """A form that is equal, and hashes alike, for just the keys that are one group.

    As in GroupByKey, keys of different types differ, so 1, 1.0 and True are three groups. But all
    NaNs are one, so are 0.0 and -0.0, and a NumPy scalar is the built-in value that it stands for.
    """
    return key if type(key) in _SELF_EVIDENT else _marked(key, canonical)


def of_field(value: object) -> Hashable:
    """The canonical key of a group that is read from a field or a column.

    As in SQL, nulls of every spelling are one group, and so are 1 and 1.0. JSON does not tell those
    apart, and pandas makes floats of the integers beside a null.
    """
    if type(value) in _SELF_EVIDENT:
        return value
    if _is_marked(value):
        value = restored(value)
    if is_null(value):
        return None
    if isinstance(value, float | np.floating) and (number := float(value)).is_integer():
        return int(number) if abs(number) < 2**63 else canonical(number)
    return _marked(value, of_field)


def plain(key: object) -> Hashable:
    """The key as transforms give it back: in built-in types, and a time with a zone in UTC."""
    return restored(canonical(key))


def portable(key: object) -> Hashable:
    """A form that Beam encodes deterministically, and alike for the keys of one group."""
    return key if type(key) in _SELF_EVIDENT else _portable(canonical(key))


def restored(key: object) -> Hashable:
    """The plain key, from its canonical or its portable form."""
    if not isinstance(key, tuple):
        return key
    if _is_marked(key):
        return _RESTORE[key[1]](key[2])
    return _tuple_like(key, restored)


def primary_key(key: object) -> Hashable:
    """The portable form of a changing row's key. Its arrays and documents cannot be restored."""
    if type(key) is tuple:
        return tuple([primary_key(part) for part in key])
    if isinstance(key, list):
        return "list", *map(primary_key, key)
    if isinstance(key, Mapping):
        return "dict", *((name, primary_key(key[name])) for name in sorted(key))
    return portable(key)


def to_bytes(key: object, coder: Coder | None = None) -> bytes:
    """Equal for just the keys of one group. ``coder`` is for a class that has its own."""
    return _any_coder().encode(portable(key)) if coder is None else coder.encode(plain(key))


def from_bytes(data: bytes, coder: Coder | None = None) -> Hashable:
    return restored((coder or _any_coder()).decode(data))


def needs_marking(kind: type) -> bool:
    """Whether the portable form of such a key has another type."""
    return issubclass(kind, (np.generic, *_AS_TEXT, _beam_timestamp()))


def _is_marked(key: object) -> typing.TypeGuard[tuple[str, str, Any]]:
    return type(key) is tuple and len(key) == 3 and type(key[0]) is str and key[0] == _MARK


def _marked(key: object, inner: Callable[[object], Hashable]) -> Hashable:
    """``inner`` gives the canonical form of the key's parts."""
    if type(key) is tuple:
        return key if _is_marked(key) else tuple(map(inner, key))
    if isinstance(key, np.generic):
        return inner(_builtin(key))
    if isinstance(key, bool):
        return _MARK, "bool", key
    if isinstance(key, float):
        if key != key:
            return _MARK, "float", "nan"
        return (_MARK, "float", repr(key + 0.0)) if key.is_integer() else float(key)
    if is_null(key):
        return None
    if isinstance(key, _AS_TEXT):
        return _MARK, *_as_text(key)
    if isinstance(key, tuple):
        return _MARK, "named", (type(key), *map(inner, key))
    if isinstance(key, list):
        return _MARK, "list", tuple(map(inner, key))
    if isinstance(key, bytearray | memoryview):
        return bytes(key)
    if isinstance(key, dict):
        pairs = ((inner(name), inner(value)) for name, value in key.items())
        return _MARK, "dict", tuple(sorted(pairs, key=lambda pair: repr(pair[0])))
    return _marked_other(key, inner)


def _marked_other(key: Any, inner: Callable[[object], Hashable]) -> Hashable:  # noqa: ANN401
    if is_instance(key, "apache_beam.utils.timestamp", "Timestamp"):
        return _MARK, "timestamp", str(key.micros)
    if is_instance(key, "apache_beam.pvalue", "Row"):
        return _MARK, "row", tuple((name, inner(value)) for name, value in key.as_dict().items())
    try:
        hash(key)
    except TypeError:
        raise InvalidUpdateError(
            f"a {type(key).__name__} cannot be the key of a group; use text, numbers, times, or "
            "a tuple of these"
        ) from None
    return typing.cast(Hashable, key)


def _portable(key: Hashable) -> Hashable:
    """Beam tells booleans, floats and named tuples from their equals, so these need no mark."""
    if type(key) is not tuple:
        return key
    if not _is_marked(key):
        return tuple(map(_portable, key))
    _, name, content = key
    if name in ("bool", "float"):
        return restored(key)
    if name == "named":
        return typing.cast(Hashable, tuple.__new__(content[0], map(_portable, content[1:])))
    return _MARK, name, _portable(content)


def _tuple_like(key: tuple[object, ...], function: Callable[[object], Hashable]) -> Hashable:
    fields = map(function, key)
    return tuple(fields) if type(key) is tuple else tuple.__new__(type(key), fields)


def _builtin(scalar: np.generic) -> object:
    if isinstance(scalar, np.timedelta64):
        scalar = scalar.astype("m8[us]")
    elif isinstance(scalar, np.datetime64) and scalar.dtype != "M8[D]":
        scalar = scalar.astype("M8[us]")
    return float(scalar) if isinstance(scalar, np.floating) else scalar.item()


def _as_text(key: object) -> tuple[str, str]:
    if isinstance(key, datetime):
        try:
            moment = key if key.utcoffset() is None else key.astimezone(UTC)
        except OverflowError:
            raise InvalidUpdateError(
                f"the group {key.isoformat()} is outside the years 1 to 9999 in UTC; use a null "
                "for a time that is not known"
            ) from None
        return "datetime", moment.isoformat(timespec="microseconds")
    if isinstance(key, date | time):
        return "date" if isinstance(key, date) else "time", key.isoformat()
    if isinstance(key, timedelta):
        return "timedelta", str(key // _MICROSECOND)
    if isinstance(key, Decimal):
        if key and abs(key.adjusted()) > _MOST_DIGITS:
            raise InvalidUpdateError(
                f"the group {brief(key)} has over {_MOST_DIGITS:,} digits; group by its text"
            )
        return "decimal", spelled(key)
    return "address" if isinstance(key, _ADDRESSES) else "network", str(key)


@functools.cache
def _any_coder() -> Coder:
    from apache_beam import coders

    coder: Coder = coders.FastPrimitivesCoder().as_deterministic_coder("the keys of a sketch")
    return coder


def _beam_timestamp() -> type:
    from apache_beam.utils.timestamp import Timestamp

    return typing.cast(type, Timestamp)


def _beam_row(fields: tuple[tuple[str, Hashable], ...]) -> object:
    from apache_beam import Row

    return Row(**{name: restored(value) for name, value in fields})


_RESTORE: dict[str, Callable[[Any], object]] = {
    "bool": bool,
    "float": lambda text: math.nan if text == "nan" else float(text),
    "datetime": datetime.fromisoformat,
    "date": date.fromisoformat,
    "time": time.fromisoformat,
    "timedelta": lambda text: int(text) * _MICROSECOND,
    "timestamp": lambda text: _beam_timestamp()(micros=int(text)),
    "decimal": Decimal,
    "address": lambda text: (ipaddress.ip_interface if "/" in text else ipaddress.ip_address)(text),
    "network": ipaddress.ip_network,
    "named": lambda content: tuple.__new__(content[0], map(restored, content[1:])),
    "list": lambda content: list(map(restored, content)),
    "dict": lambda content: {restored(name): restored(value) for name, value in content},
    "row": _beam_row,
}
