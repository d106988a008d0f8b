"""Rewrites other spellings of values, such as 1.234,5 and 31/03/2024, as a TableSketch parses them.

Each function leaves alone the cells that it cannot read, and looks at no cell's neighbours.
"""

from collections.abc import Callable
from datetime import timedelta
from decimal import Decimal
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.tables import dates, durations, numbers
from beam_sketches.tables.diffing import nested
from beam_sketches.tables.strings import each_distinct, is_text, made_of, matches, only
from beam_sketches.tables.table import Notation

UUID = r"^[[:xdigit:]]{8}(?:-[[:xdigit:]]{4}){3}-[[:xdigit:]]{12}$"

# A leading 0 or + marks an identifier, and 1.2.10 is a version.
_NUMBER_START = r"^[-(\x{2212}]?(?:[1-9]|0?[.,]|0\))"
_NUMBER_MARK = "[., '\u2019\u00a0\u202f\u2009(\u2212]|-$"
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_PART = rf"(?:\d{{1,4}}(?:st|nd|rd|th)?|{_MONTH})"
_DATE = rf"(?i)^(?:[a-z]+\.?,? +)?{_PART}[-/., ]+{_PART}[-/., ]+\d"
_ISO = r"^\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[-+]\d\d(?::?\d\d)?)?)?$"
_NOT_LOCAL = rf"{_ISO}|^(?:\d\.\d+|\d+\.\d)\.\d\d$|:\d\d[.,]\d{{7}}|\s$"
_ZONELESS = r"^(\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)$"
_LONG_FRACTION = r"^-?(?:0|[1-9]\d*)\.\d+(?:[eE][-+]?\d+)?$"
_WIDE_MANTISSA = r"^-?(?:[1-9]\d+(?:\.\d+)?|0\.\d+)[eE][-+]?\d{1,3}$"
_SURE_DIGITS = 15  # a double keeps so many
_TRUTHS = ("true", "false", "t", "f", "yes", "no", "y", "n", "1", "0")
_HEX = np.frombuffer(bytes(range(256)).hex().encode(), np.uint16)


def _rewritten(
    text: pa.Array, chosen: pa.Array, rewrite: Callable[[pa.Array], pa.Array]
) -> pa.Array:
    chosen = chosen.fill_null(False)
    if not chosen.true_count:
        return text
    some = text.filter(chosen)
    return pc.replace_with_mask(text, chosen, pc.coalesce(rewrite(some), some))


def local_numbers(text: pa.Array, decimal: str) -> pa.Array:
    """The plain spelling of each number that has a separator or an odd sign; nulls for the rest."""
    marked = pc.and_(matches(text, _NUMBER_START), matches(text, _NUMBER_MARK))
    unpadded = pc.equal(pc.utf8_trim_whitespace(text), text)
    return numbers.plain(only(text, pc.and_(marked, unpadded)), Notation(decimal))


def plain_numbers(text: pa.Array, decimal: str) -> pa.Array:
    return text if made_of(text, b"0123456789") else pc.coalesce(local_numbers(text, decimal), text)


def plain_exponents(text: pa.Array) -> pa.Array:
    """12e3 could be a code, but not where the other side has numbers."""
    if made_of(text, b"0123456789.-"):
        return text
    return _rewritten(
        text,
        matches(text, _WIDE_MANTISSA),
        lambda some: pa.array([f"{Decimal(cell):e}" for cell in some.to_pylist()]),
    )


def as_doubles(text: pa.Array) -> pa.Array:
    """Rounds fractions such as 0.10000000000000001 to the doubles that they were printed from."""
    long = pc.greater(pc.binary_length(text), _SURE_DIGITS + 1)
    if not long.true_count:
        return text
    chosen = pc.and_(long, matches(text, _LONG_FRACTION))
    return _rewritten(text, chosen, lambda some: some.cast(pa.float64()).cast(pa.string()))


def local_dates(text: pa.Array) -> pa.Array:
    """Which cells look like dates, but not like ISO 8601."""
    dated = matches(text, _DATE)
    return pc.and_not(dated, matches(text, _NOT_LOCAL)) if dated.true_count else dated


def iso_times(text: pa.Array, order: str) -> pa.Array:
    def rewrite(some: pa.Array) -> pa.Array:
        naive = dates.times(some, notation, None).cast(pa.string())
        if not naive.null_count:
            return naive
        zoned = dates.times(some, notation, "UTC").view(pa.timestamp("us")).cast(pa.string())
        return pc.coalesce(naive, pc.binary_join_element_wise(zoned, "Z", ""))

    notation = Notation(date_order=order)
    return _rewritten(text, local_dates(text), rewrite)


def in_utc(column: pa.Array) -> pa.Array:
    """With a zone for each time that has none."""
    if is_text(column):
        return pc.replace_substring_regex(column, _ZONELESS, r"\1Z")
    if pa.types.is_timestamp(column.type):
        return column.view(pa.timestamp(column.type.unit, "UTC"))
    return column


def timedeltas(text: pa.Array) -> list[object]:
    """A list, since a TableSketch parses no durations and the other cells must stay text."""
    micros = each_distinct(text, partial(durations.microseconds, exact=True), pa.int64())
    cells = zip(text.to_pylist(), micros.to_pylist(), strict=True)
    return [cell if length is None else timedelta(microseconds=length) for cell, length in cells]


def documents(text: pa.Array) -> pa.Array:
    chosen = pc.or_(pc.starts_with(text, "{"), pc.starts_with(text, "["))
    return _rewritten(text, chosen, lambda some: each_distinct(some, nested.canonical, pa.string()))


def booleans(text: pa.Array) -> pa.Array:
    places = pc.index_in(pc.ascii_lower(text), pa.array(_TRUTHS))
    return pc.coalesce(pa.array(_TRUTHS[:2]).take(pc.bit_wise_and(places, 1)), text)


def uuids(column: pa.Array) -> pa.Array:
    """Text in lower case with hyphens, of such text in any case or of 16 bytes."""
    if is_text(column):
        if made_of(column, b"0123456789abcdef-"):
            return column
        return _rewritten(column, matches(column, UUID), pc.ascii_lower)
    return _rewritten(column, pc.equal(pc.binary_length(column), 16), _hyphenated).view(pa.string())


def _hyphenated(raw: pa.Array) -> pa.Array:
    fixed = raw.cast(pa.binary(16))
    data = np.frombuffer(fixed.buffers()[1], np.uint8, 16 * len(raw), 16 * fixed.offset)
    text = np.insert(_HEX[data].view(np.uint8).reshape(-1, 32), [8, 12, 16, 20], ord("-"), axis=1)
    buffers = [None, pa.py_buffer(np.ascontiguousarray(text))]
    return pa.Array.from_buffers(pa.binary(36), len(raw), buffers).cast(pa.binary())
