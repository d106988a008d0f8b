"""The form of a value: bytes that are the same just when two values count as equal.

A null is empty. Any other form is a tag and then:

- text, bytes, a UUID: its bytes;
- a number: its significant digits, and "e" and a 4-byte power of ten unless that is 0;
- a word (a Boolean, NaN, an infinity): its index in WORDS;
- a time: 8 bytes of seconds and 4 of nanoseconds;
- a list or a mapping: a 64-bit hash of its content.

Numbers are little-endian. Stored sketches depend on every bit of this.
"""

import math
import struct
import uuid
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Any

TEXT, BYTES, UUID, POSITIVE, NEGATIVE, WORD, LIST, MAPPING = b"sbu+-wlm"
DATE, NAIVE, INSTANT, CLOCK, DURATION = b"dtzcp"
POWER = ord("e")
INTEGER = ord("i")
"""Then 8 bytes. It is never stored: see bits.py."""
WORDS = (False, True, math.nan, math.inf, -math.inf)
TIME_BYTES = 13

_EPOCH = datetime(1970, 1, 1)
_MOST_DIGITS = 400


def value_of(form: bytes) -> object:
    """A Python value with this form, which is not that of a list or a mapping."""
    if not form:
        return None
    tag, body = form[0], form[1:]
    if tag in (POSITIVE, NEGATIVE):
        return _number(form)
    if tag == INTEGER:
        return int.from_bytes(body, "little", signed=True)
    if tag == TEXT:
        try:
            return body.decode()
        except UnicodeDecodeError:  # bytes that were parsed as text
            return body
    if tag == BYTES:
        return body
    if tag == UUID:
        return uuid.UUID(bytes=body)
    return WORDS[body[0]] if tag == WORD else _time(tag, *struct.unpack("<qI", body))


def _number(form: bytes) -> int | float | Decimal:
    digits, _, rest = form.partition(b"e")
    power = int.from_bytes(rest, "little", signed=True)
    if power >= 0 and len(digits) + power <= _MOST_DIGITS:
        return int(digits + b"0" * power) if len(digits) > 1 else 0
    exact = Decimal(f"{digits.decode()}e{power}")
    return float(exact) if Decimal(repr(float(exact))) == exact else exact


def _time(tag: int, seconds: int, nanos: int) -> object:
    """Text stands in for a time that Python cannot hold."""
    try:
        span = timedelta(seconds=seconds, microseconds=nanos // 1000)
        if tag == DURATION:
            return f"{Decimal(seconds * 10**9 + nanos).scaleb(-9):f} s" if nanos % 1000 else span
        moment = _EPOCH + span
    except OverflowError:
        return f"{seconds} s + {nanos} ns"
    if tag == DATE:
        return moment.date()
    value = moment.time() if tag == CLOCK else moment
    if nanos % 1000:
        zone = "+00:00" if tag == INSTANT else ""
        return f"{value.isoformat(timespec='microseconds')}{nanos % 1000:03}{zone}"
    return value.replace(tzinfo=UTC) if tag == INSTANT else value


def order_of(value: object) -> tuple[Any, ...]:
    """Sorts what ``value_of`` returns, and tuples of that, whatever types are mixed."""
    if isinstance(value, tuple):
        return tuple(map(order_of, value))
    if value is None or value != value:
        return "", str(value)
    if type(value) in (int, float, Decimal):
        return "a number", value
    return f"{type(value).__name__.lower()} {getattr(value, 'tzinfo', '')}", value
