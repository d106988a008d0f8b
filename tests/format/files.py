"""The files in stored/. None may ever change or go.

NAME.json has the ``updates``, as pairs of an item and a weight, and the ``answers``. NAME.sketch or
NAME.sums is the canonical form. Some also have NAME.transit, NAME.pickle or NAME.signs.

An answer names a ``query`` and its ``arguments``. The result ``equals`` something, or is
``between`` two values, or is a list that ``includes`` some keys and has ``at_most`` so many, all
``among`` some others. A sample has ``at_least`` so many of the pairs that it is a ``sample_of``.
A sum has so many ``values``, and the ``finite`` ones add up to that fraction.
A signal is ``near`` one, within a ``squared_error``.
A value that JSON lacks is ``{"$TYPE": text}``.
"""

import json
import math
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from ipaddress import IPv4Address, IPv6Address
from pathlib import Path
from uuid import UUID

STORED = Path(__file__).parent / "stored"

_MICROSECOND = timedelta(microseconds=1)
_TYPES = {
    "$bytes": (bytes, bytes.hex, bytes.fromhex),
    "$uuid": (UUID, str, UUID),
    "$ipv4": (IPv4Address, str, IPv4Address),
    "$ipv6": (IPv6Address, str, IPv6Address),
    "$float": (float, str, float),
    "$decimal": (Decimal, str, Decimal),
    "$datetime": (datetime, str, datetime.fromisoformat),
    "$date": (date, str, date.fromisoformat),
    "$time": (time, str, time.fromisoformat),
    "$microseconds": (timedelta, lambda x: str(x // _MICROSECOND), lambda x: int(x) * _MICROSECOND),
}


def names(suffix):
    return sorted(path.stem for path in STORED.glob(f"*.{suffix}"))


def stored(name, suffix):
    return (STORED / f"{name}.{suffix}").read_bytes()


def record(name):
    return json.loads(stored(name, "json"), object_hook=_revived)


def to_json(value):
    return json.dumps(_plain(value), allow_nan=False).encode() + b"\n"


def _plain(value):
    if isinstance(value, dict):
        return {name: _plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    for tag, (kind, spell, _) in _TYPES.items():
        if type(value) is kind and not (kind is float and math.isfinite(value)):
            return {tag: spell(value)}
    return value


def _revived(fields):
    tags = fields.keys() & _TYPES
    return _TYPES[min(tags)][2](fields[min(tags)]) if tags else fields
