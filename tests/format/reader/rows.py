"""The entries of a table's rows."""

import json
import re
import struct
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from uuid import UUID

from tests.core.definitions import WORD, mix, salt
from tests.format.reader.frame import fingerprint

NUMBER = (
    r"-?((0|[1-9]\d*)(\.\d*)?|\.\d+|\d(\.\d*)?[eE][+-]\d{1,9}|[1-9](\.\d*)?[eE]\d{1,3}"
    r"|nan|NaN|NAN|inf|Inf|INF|Infinity)"
)
CLOCK = r"([01]\d|2[0-3]):[0-5]\d(:[0-5]\d(\.\d{1,9})?)?"
STAMP = rf"\d{{4}}-\d\d-\d\d([T ]{CLOCK}( UTC| ?(Z|[+-]\d\d(:?[0-5]\d)?))?)?"


def entry(fields, row):
    key, columns, ignore, parse = (
        json.loads(fields[name]) for name in ("key", "columns", "ignore", "parse_text")
    )
    start = salt(fields["seed"], "table", 0)
    forms = {name: _form(value, name in parse, start) for name, value in row.items()}
    others = set(row) - {*key, *ignore} if columns is None else columns
    parts = [struct.pack("<H", len(forms[name])) + forms[name] for name in key]
    hashed = _mapping_hash({name: forms[name] for name in others}, start)
    return (b"".join(parts) if len(key) > 1 else forms[key[0]]) + hashed


def _hash(pairs, start):
    terms = (mix(fingerprint(form, start) + mix(WORD - 1 - label)) for label, form in pairs)
    return struct.pack("<Q", sum(terms) % WORD)


def _mapping_hash(forms, start):
    labels = (fingerprint(_form(name, False, start), start) for name in forms)
    return _hash([x for x in zip(labels, forms.values(), strict=True) if x[1]], start)


def _form(value, parse, start):
    match value:
        case None:
            return b""
        case str() | bytes() if parse:
            return _spelled(value.encode() if isinstance(value, str) else value)
        case str():
            return b"s" + value.encode()
        case bytes():
            return b"b" + value
        case UUID():
            return b"s" + str(value).encode() if parse else b"u" + value.bytes
        case bool():
            return b"w" + bytes([value])
        case int() | float() | Decimal():
            return _number(Decimal(str(value)))
        case list():
            return b"l" + _hash(enumerate(_form(x, parse, start) for x in value), start)
        case dict():
            forms = {name: _form(x, parse, start) for name, x in value.items()}
            return b"m" + _mapping_hash(forms, start)
    return _time(value, parse)


def _number(number):
    if not number.is_finite():
        return b"w" + bytes([2 if number.is_nan() else 3 if number > 0 else 4])
    negative, digits, power = number.as_tuple()
    kept = "".join(map(str, digits)).rstrip("0").encode()
    power += len(digits) - len(kept)
    tail = b"e" + struct.pack("<i", power) if power else b""
    return (b"-" if negative else b"+") + kept + tail if kept else b"+"


def _time(value, parse, more_nanos=0):
    tag, span = b"p", value
    if isinstance(value, datetime):
        midnight = parse and value.time() == time() and not more_nanos
        tag = b"z" if value.tzinfo else b"d" if midnight else b"t"
        span = value - datetime(1970, 1, 1, tzinfo=value.tzinfo and UTC)
    elif isinstance(value, date):
        tag, span = b"d", value - date(1970, 1, 1)
    elif isinstance(value, time):
        tag, span = b"c", datetime.combine(date.min, value) - datetime.min
    nanos = span // timedelta(microseconds=1) * 1000 + more_nanos
    return tag + struct.pack("<qI", *divmod(nanos, 10**9))


def _spelled(data):
    text = data.decode("latin-1")
    if re.fullmatch(NUMBER, text):
        return _number(Decimal(text))
    if re.fullmatch("false|False|FALSE|true|True|TRUE", text):
        return b"w" + bytes([text.lower() == "true"])
    for pattern, kind in (CLOCK, time), (STAMP, datetime):
        if re.fullmatch(pattern, text):
            beyond = re.search(r"\.\d{6}(\d+)", text)
            iso = re.sub(" (?=[Z+-])", "", text.replace(" UTC", "Z"))
            with suppress(ValueError):  # no such day
                value = kind.fromisoformat(iso)
                return _time(value, True, int(beyond[1].ljust(3, "0")) if beyond else 0)
    return b"s" + data if data else b""
