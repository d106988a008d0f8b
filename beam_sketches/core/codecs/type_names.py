"""Key and value types, and the names that stand for them in stored sketches and configuration."""

import datetime
import decimal
import ipaddress
import uuid

import numpy as np

INTEGERS: dict[str, type] = {"int": int} | {
    name: np.dtype(name).type
    for name in ("int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64")
}
FLOATS: dict[str, type] = {"float": float} | {
    name: np.dtype(name).type for name in ("float16", "float32", "float64")
}
TYPES: dict[str, object] = {
    **INTEGERS,
    **FLOATS,
    "bool": bool,
    "decimal": decimal.Decimal,
    "str": str,
    "bytes": bytes,
    "uuid": uuid.UUID,
    "date": datetime.date,
    "datetime": datetime.datetime,
    "timedelta": datetime.timedelta,
    "ipv4": ipaddress.IPv4Address,
    "ipv6": ipaddress.IPv6Address,
    "ip": ipaddress.IPv4Address | ipaddress.IPv6Address,
}
_NAMES = {kind: name for name, kind in TYPES.items()} | {np.bool_: "bool"}
_ALIASES = {"ipv4address": "ipv4", "ipv6address": "ipv6"}


def name_of(kind: object) -> str | None:
    """The name of a type given as itself, as a NumPy dtype or by name. None if it has none."""
    if isinstance(kind, type) and kind in _NAMES:
        return _NAMES[kind]
    if isinstance(kind, type) and issubclass(kind, np.integer) and kind is not np.integer:
        kind = kind.__name__.replace("longlong", "int64")
    if isinstance(kind, np.dtype):
        kind = kind.name
    if isinstance(kind, str):
        name = kind.strip().lower()
        return name if name in TYPES else _ALIASES.get(name)
    return None
