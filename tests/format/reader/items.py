"""Keys and values."""

import math
import re
import struct
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from fractions import Fraction

from tests.format.reader import rows

FLOATS = {"float16": "e", "float32": "f", "float64": "d", "float": "d"}


def encode(kind, fields, item):
    if kind == "table":
        return rows.entry(fields, item)
    if kind == "sum":
        return _summand(item)
    if fields.get("value_type") == "timedelta":
        return encode(kind, fields | {"value_type": "int"}, item // timedelta(microseconds=1))
    if kind == "relative":
        return _rounded(fields["value_type"], 1 << fields["precision"] - 1, item)
    if "key_type" in fields:
        return _key(fields["key_type"], item)
    if kind == "pools" or fields.get("universe_bits"):
        return item
    return _code(fields["value_type"], item)


def _summand(number):
    is_decimal = isinstance(number, Decimal)
    counts = {0: 1, 1: isinstance(number, float), 2: is_decimal}
    if number in (math.inf, -math.inf):
        return counts | {3 if number > 0 else 4: 1}
    first, scale = (145, 10**1000) if is_decimal else (5, 2**1088)
    return counts | {first: int(Fraction(number) * scale)}


def code_bits(fields):
    return fields.get("universe_bits") or _size(fields["value_type"])


def _size(name):
    return {"datetime": 60, "timedelta": 64}.get(name) or int(name.lstrip("floatuin") or 64)


def varies(name):
    """Whether the keys of a type differ in length."""
    return any(x in ("str", "bytes", "decimal", "ip", "None") for x in re.findall(r"\w+", name))


def _key(name, key):
    if name.endswith("|None"):
        return b"\0" if key is None else b"\1" + _key(name.removesuffix("|None"), key)
    if name.startswith("("):
        names, data = name[1:-1].split(","), b""
        for place, (each, field) in enumerate(zip(names, key, strict=True), 1):
            part = _key(each, field)
            counted = varies(each) and place < len(names)
            data += (len(part).to_bytes(2, "big") if counted else b"") + part
        return data
    if "int" in name:
        return key.to_bytes(_size(name) // 8, "big", signed=name[0] == "i")
    if name in FLOATS:
        return struct.pack(">" + FLOATS[name], key or 0.0)
    return _OTHER_KEYS[name](key)


def _decimal(key):
    if key.is_infinite():
        return b"Infinity" if key > 0 else b"-Infinity"
    whole, rest = divmod(abs(Fraction(key)), 1)
    text = "-" * (key < 0) + str(whole) + "." * bool(rest)
    while rest:
        digit, rest = divmod(10 * rest, 1)
        text += str(digit)
    return text.encode()


def _date(key):
    return struct.pack(">HBB", key.year, key.month, key.day)


def _datetime(key):
    time = key.astimezone(UTC) if key.tzinfo else key
    clock = bytes([time.hour, time.minute, time.second]) + time.microsecond.to_bytes(3, "big")
    return bytes([bool(key.tzinfo)]) + _date(time) + clock


_OTHER_KEYS = {
    "bytes": bytes,
    "str": str.encode,
    "uuid": lambda key: key.bytes,
    "bool": lambda key: bytes([key]),
    "decimal": _decimal,
    "date": _date,
    "datetime": _datetime,
    "ipv4": lambda key: key.packed,
    "ipv6": lambda key: key.packed,
    "ip": lambda key: bytes([key.version]) + key.packed,
}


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
