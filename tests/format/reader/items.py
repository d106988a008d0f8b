"""Keys and values."""

import math
import struct
from datetime import UTC, datetime, timedelta
from fractions import Fraction

from tests.format.reader import rows

FLOATS = {"float16": "e", "float32": "f", "float64": "d", "float": "d"}


def encode(kind, fields, item):
    if kind == "table":
        return rows.entry(fields, item)
    if kind == "relative":
        return _rounded(fields["value_type"], 1 << fields["precision"] - 1, item)
    if "key_type" in fields:
        return _key(fields["key_type"], item)
    if kind == "pools" or fields.get("universe_bits"):
        return item
    return _code(fields["value_type"], item)


def code_bits(fields):
    return fields.get("universe_bits") or _size(fields["value_type"])


def _size(name):
    return 60 if name == "datetime" else int(name.lstrip("floatuin") or 64)


def _key(name, key):
    if name.startswith("("):
        names, data = name[1:-1].split(","), b""
        for place, (each, field) in enumerate(zip(names, key, strict=True), 1):
            part = _key(each, field)
            counted = each in ("str", "bytes") and place < len(names)
            data += (len(part).to_bytes(2, "big") if counted else b"") + part
        return data
    if "int" in name:
        return key.to_bytes(_size(name) // 8, "big", signed=name[0] == "i")
    return key.bytes if name == "uuid" else key.encode() if name == "str" else key


def _code(name, value):
    half = 1 << _size(name) - 1
    if name == "datetime":
        start = datetime.min.replace(tzinfo=value.tzinfo and UTC)
        return (value - start) // timedelta(microseconds=1) + (2**59 if value.tzinfo else 0)
    if name in FLOATS:
        magnitude = int.from_bytes(struct.pack(">" + FLOATS[name], abs(value)))
        return half - 1 - magnitude if value < 0 and magnitude else half + magnitude
    return value + (half if name[0] == "i" else 0)


def _rounded(name, unit, value):
    letter = FLOATS.get(name, "d")
    (value,) = struct.unpack(letter, struct.pack(letter, value))
    step = 2108 * unit if value else 0
    if 0 < abs(value) < math.inf:
        half_m, exponent = math.frexp(abs(value))
        step = (1079 + exponent) * unit + ((2 * Fraction(half_m) - 1) * unit * 2 + 1) // 2
    return 2108 * unit + (-step if value < 0 else step)
