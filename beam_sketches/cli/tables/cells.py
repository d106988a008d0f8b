"""Converts a column to one type. Each function converts every cell or raises ValueError.

Missing cells become nulls. Whether a cell converts never depends on its neighbours.
"""

from collections.abc import Callable
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.cli.tables.table import Notation

_MISSING = pa.array(["", "na", "n/a", "#n/a", "nan", "null", "none", "\\n"])


class AmbiguousError(ValueError):
    """A cell can be read in two ways. The message says how to choose."""


class ItemType(NamedTuple):
    name: str
    """The sketch's key_type or value_type."""

    expected: str
    """What a cell must be, for messages."""

    converter: Callable[[pa.Array, str | None], pa.Array]

    def convert(self, column: pa.Array, notation: Notation) -> pa.Array:
        try:
            return self.converter(column, notation.decimal)
        except (pa.ArrowNotImplementedError, pa.ArrowTypeError) as error:
            raise ValueError(str(error)) from error


def _require(condition: bool) -> None:
    if not condition:
        raise ValueError("a cell has another type")


def any_match(text: pa.Array, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(text, pattern)).as_py())


def _without(column: pa.Array, missing: pa.Array) -> pa.Array:
    return pc.if_else(missing, None, column) if pc.any(missing).as_py() else column


def _is_text(column: pa.Array) -> bool:
    return bool(column.type == pa.string())


def trimmed(text: pa.Array) -> pa.Array:
    text = pc.utf8_trim_whitespace(text)
    return _without(text, pc.is_in(pc.ascii_lower(text), _MISSING))


def _numeric(column: pa.Array, decimal: str | None) -> pa.Array:
    """Integers or doubles as they are, and other numbers as text with a decimal point."""
    if pa.types.is_integer(column.type):
        return column
    if pa.types.is_floating(column.type):
        column = column.cast(pa.float64())
        return _without(column, pc.is_nan(column))
    if pa.types.is_decimal(column.type):
        return column.cast(pa.string())
    _require(_is_text(column))
    text = trimmed(column)
    if decimal == ",":
        _require(not any_match(text, r"\."))
        return pc.replace_substring(text, ",", ".")
    if decimal is None and any_match(text, r"^[-+]?[1-9]\d{0,2}\.\d{3}$"):
        raise AmbiguousError(
            "may have a thousands separator; if it is a fraction, pass --decimal ."
        )
    return text


def _integers(column: pa.Array, decimal: str | None) -> pa.Array:
    column = _numeric(column, decimal)
    if _is_text(column):
        _require(not any_match(column, "[xX]"))  # Arrow would read hexadecimal
        if any_match(column, "[+.]"):
            column = pc.replace_substring_regex(column, r"^(?:\+|(-))?(\d+)(?:\.0*)?$", r"\1\2")
    return column.cast(pa.int64())


def _floats(column: pa.Array, decimal: str | None) -> pa.Array:
    column = _numeric(column, decimal).cast(pa.float64(), safe=False)
    return _without(column, pc.is_nan(column))


def _times(column: pa.Array, zone: str | None) -> pa.Array:
    if _is_text(column):
        text = pc.replace_substring_regex(trimmed(column), r"(\.\d{6})\d+", r"\1")
        return text.cast(pa.timestamp("us", zone))
    _require(pa.types.is_timestamp(column.type) or pa.types.is_date(column.type))
    _require(bool(getattr(column.type, "tz", None)) == bool(zone))
    return column


def _naive_times(column: pa.Array, _: str | None) -> pa.Array:
    return _times(column, None)


def _zoned_times(column: pa.Array, _: str | None) -> pa.Array:
    return _times(column, "UTC")


def _text_keys(column: pa.Array, _: str | None) -> pa.Array:
    if pa.types.is_floating(column.type):
        column = _numeric(column, ".")
    text = column.cast(pa.string())
    return _without(text, pc.equal(text, ""))


def _bytes_keys(column: pa.Array, _: str | None) -> pa.Array:
    return column if column.type == pa.binary() else _text_keys(column, None).cast(pa.binary())


def _integer_keys(column: pa.Array, decimal: str | None) -> pa.Array:
    """Only text that an integer would print as, so that 007 and 7 never become one key."""
    if not _is_text(column):
        return _integers(column, decimal)
    text = _text_keys(column, None)
    numbers = text.cast(pa.int64())
    _require(numbers.cast(pa.string()).equals(text))
    return numbers


_NUMBER_ADVICE = "with no unit or thousands separator (for decimal commas, pass --decimal ,)"
_TIME = "an ISO 8601 time such as 2024-03-31 14:30:00"

INTEGER = ItemType("int", "a whole number of at most 64 bits", _integers)
FLOAT = ItemType("float", f"a number {_NUMBER_ADVICE}", _floats)
NAIVE_TIME = ItemType("datetime", f"{_TIME}, with no zone like the first", _naive_times)
ZONED_TIME = ItemType("datetime", f"{_TIME}Z, with a zone like the first", _zoned_times)
ANY_VALUE = ItemType("float", f"{_TIME}, or a number {_NUMBER_ADVICE}", _floats)
"""Stands in when the first value has no type, so that the error names all that would do."""

INTEGER_KEY = ItemType("int", INTEGER.expected, _integer_keys)
TEXT_KEY = ItemType("str", "text, a number or a date", _text_keys)
BYTES_KEY = ItemType("bytes", "bytes or text", _bytes_keys)
