"""Rewrites local spellings, such as 1.234,5 and 31/03/2024, as a TableSketch parses them.

What a cell becomes depends on the column's notation, and never on its neighbours in the batch.
"""

from collections.abc import Callable
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.tables import Notation, cells, dates, numbers
from beam_sketches.tables.strings import made_of, matches

# A leading 0 or + marks an identifier, and 1.2.10 is a version.
_MARKS = "., '\u2019\u00a0\u202f\u2009"
_NUMBER = rf"^[-\x{{2212}}]?(?:[1-9]\d*[{_MARKS}][\d{_MARKS}]*|0?[.,])\d+(?:[eE][-+]?\d+)?$"
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_PART = rf"(?:\d{{1,4}}(?:st|nd|rd|th)?|{_MONTH})"
_DATE = rf"(?i)^(?:[a-z]+\.?,? +)?{_PART}[-/., ]+{_PART}[-/., ]+\d"
_ISO = r"^\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[-+]\d\d(?::?\d\d)?)?)?$"
_NOT_LOCAL = rf"{_ISO}|^(?:\d\.\d+|\d+\.\d)\.\d\d$|:\d\d[.,]\d{{7}}"
_LONG_FRACTION = r"^-?(?:0|[1-9]\d*)\.\d+(?:[eE][-+]?\d+)?$"
_SURE_DIGITS = 15  # a double keeps so many


class Doubt(NamedTuple):
    """A cell with two readings, which was left as it is."""

    row: int
    problem: str


def respelled(text: pa.Array, notation_of: Callable[[], Notation]) -> tuple[pa.Array, Doubt | None]:
    """The notation is asked for only if a cell needs it, since finding it takes a read."""
    if made_of(text, b"0123456789") or (
        made_of(text, b"0123456789-.") and _only_plain_numbers(text, notation_of)
    ):
        return text, None
    doubt = None
    for kind, chosen, rewrite in (
        (cells.FLOAT, matches(text, _NUMBER), _plain_numbers),
        (cells.NAIVE_TIME, _local_dates(text), _iso_times),
    ):
        chosen = chosen.fill_null(False)
        if chosen.true_count:
            some, notation = text.filter(chosen), notation_of()
            rewritten = rewrite(some, notation)
            if rewritten.null_count and (found := kind.doubt(some, notation)):
                doubt = Doubt(pc.indices_nonzero(chosen)[found[0]].as_py(), found[1])
            text = pc.replace_with_mask(text, chosen, pc.coalesce(rewritten, some))
    return text, doubt


def as_doubles(text: pa.Array) -> pa.Array:
    """Rounds fractions such as 0.10000000000000001 to the doubles that they were printed from."""
    long = pc.greater(pc.binary_length(text), _SURE_DIGITS + 1)
    if not long.true_count:
        return text
    chosen = pc.and_(long, matches(text, _LONG_FRACTION)).fill_null(False)
    doubles = text.filter(chosen).cast(pa.float64())
    return pc.replace_with_mask(text, chosen, doubles.cast(pa.string()))


def _only_plain_numbers(text: pa.Array, notation_of: Callable[[], Notation]) -> bool:
    try:
        pc.if_else(pc.equal(text, ""), None, text).cast(pa.float64())
    except pa.ArrowInvalid:
        return False
    return notation_of().decimal == "."


def _local_dates(text: pa.Array) -> pa.Array:
    dated = matches(text, _DATE)
    return pc.and_not(dated, matches(text, _NOT_LOCAL)) if dated.true_count else dated


def _plain_numbers(text: pa.Array, notation: Notation) -> pa.Array:
    plain = numbers.plain(text, notation)
    if plain.null_count and notation.assumed:  # 2,5 has one reading, whatever the format's habit
        return pc.coalesce(plain, numbers.plain(text, Notation()))
    return plain


def _iso_times(text: pa.Array, notation: Notation) -> pa.Array:
    naive = dates.times(text, notation, None).cast(pa.string())
    if not naive.null_count:
        return naive
    zoned = dates.times(text, notation, "UTC").view(pa.timestamp("us")).cast(pa.string())
    return pc.coalesce(naive, pc.binary_join_element_wise(zoned, "Z", ""))
