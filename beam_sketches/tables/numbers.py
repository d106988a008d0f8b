"""Reads numbers from text. A cell that is no number, or could be two, becomes null."""

from contextlib import suppress
from decimal import Decimal

import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.tables.strings import (
    any_match,
    made_of,
    matches,
    not_empty,
    only,
    trimmed,
    without,
)
from beam_sketches.tables.table import Notation

_SPACE = "[ '\u2019\u00a0\u202f\u2009]"
_OTHER = {".": ",", ",": "."}


def _pattern(decimal: str) -> str:
    point, comma = f"[{decimal}]", f"[{_OTHER[decimal]}]"
    thousands = rf"[1-9]\d{{0,2}}(?:(?:{comma}\d{{3}})+|(?:{_SPACE}\d{{3}})+)"
    lakhs = rf"[1-9]\d?(?:{comma}\d\d)+{comma}\d{{3}}"
    digits = rf"(?:\d+|{thousands}|{lakhs})(?:{point}\d*)?|{point}\d+"
    return rf"(?i)^[-+]?(?:(?:{digits})(?:e[-+]?\d+)?|inf|infinity)$"


_NUMBER = {decimal: _pattern(decimal) for decimal in _OTHER}


def _signed(text: pa.Array) -> pa.Array:
    """With a plain minus in front, for the typographer's and the accountant's ways to write it."""
    text = trimmed(text)
    if any_match(text, "^[(\u2212]|-$"):
        text = pc.replace_substring_regex(text, "^(?:\u2212(.*)|\\((.*)\\)|(.*)-)$", r"-\1\2\3")
    return text


def ambiguous(text: pa.Array, notation: Notation) -> pa.Array:
    """Which cells are one number with a decimal mark and another with a thousands separator."""
    marks = ".," if notation.decimal is None else _OTHER[notation.decimal]
    if notation.decimal is not None and not notation.assumed:
        return pa.repeat(False, len(text))
    return matches(_signed(text), rf"^[-+]?[1-9]\d{{0,2}}[{marks}]\d{{3}}(?:[eE][-+]?\d+)?$")


def decimal_mark(text: pa.Array) -> str | None:
    """The mark that most of the cells with only one reading have."""
    text = _signed(text)
    point, comma = (matches(text, _NUMBER[decimal]) for decimal in ".,")
    points, commas = (pc.sum(pc.and_not(a, b)).as_py() for a, b in ((point, comma), (comma, point)))
    return None if not points and not commas else "." if points >= commas else ","


def plain(text: pa.Array, notation: Notation) -> pa.Array:
    """Each number with a decimal point and no separators."""
    text = _signed(without(text, ambiguous(text, notation)))
    readings = []
    for decimal in notation.decimal or ".,":
        number = only(text, matches(text, _NUMBER[decimal]))
        number = pc.replace_substring_regex(number, rf"^\+|[{_OTHER[decimal]}]|{_SPACE}", "")
        readings.append(pc.replace_substring(number, ",", "."))
    return pc.coalesce(*readings)


def floats(text: pa.Array, notation: Notation) -> pa.Array:
    if made_of(text, b"0123456789-+eE" + (b"." if notation.decimal == "." else b"")):
        with suppress(pa.ArrowInvalid):
            return not_empty(text).cast(pa.float64())
    return plain(text, notation).cast(pa.float64())


def integers(text: pa.Array, notation: Notation) -> pa.Array:
    if made_of(text, b"0123456789-"):
        with suppress(pa.ArrowInvalid):
            return not_empty(text).cast(pa.int64())
    text = pc.replace_substring_regex(plain(text, notation), r"\.0*$", "")
    return within_64_bits(only(text, matches(text, r"^-?0*\d{1,19}$")))


def within_64_bits(digits: pa.Array) -> pa.Array:
    """Integers of up to 19 digits as int64, with nulls for those that are too large."""
    with suppress(pa.ArrowInvalid):
        return digits.cast(pa.int64())
    wide = digits.cast(pa.decimal128(38))
    low, high = (pa.scalar(Decimal(x), wide.type) for x in (-(2**63), 2**63 - 1))
    fits = pc.and_(pc.greater_equal(wide, low), pc.less_equal(wide, high))
    return only(digits, fits).cast(pa.int64())
