"""Small operations on Arrow columns that the cell readers share."""

from collections.abc import Callable
from itertools import product

import pyarrow as pa
import pyarrow.compute as pc


def _in_any_case(*words: str) -> tuple[str, ...]:
    letters = ([dict.fromkeys((x.lower(), x.upper())) for x in word] for word in words)
    return tuple("".join(spelling) for word in letters for spelling in product(*word))


NULL_MARKERS = _in_any_case("\\N", "NULL", "NA", "N/A", "#N/A", "None", "<NA>", "NaT")
"""The ways to write a null among values that are not text, for ``build`` and ``diff`` alike."""

NANS = _in_any_case("NaN")
"""These are null too, except where ``diff`` can compare them with a stored NaN."""


def is_text(column: pa.Array) -> bool:
    return bool(column.type == pa.string())


def matches(text: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(text, pattern)


def any_match(text: pa.Array, pattern: str) -> bool:
    return bool(pc.any(matches(text, pattern)).as_py())


def made_of(text: pa.Array, characters: bytes) -> bool:
    """True only if the cells hold no other character. Far quicker than a pattern."""
    data = text.buffers()[2]
    return data is None or not data.to_pybytes().translate(None, characters)


def without(column: pa.Array, unwanted: pa.Array) -> pa.Array:
    """The column with nulls in place of some cells."""
    return pc.if_else(unwanted, None, column) if pc.any(unwanted).as_py() else column


def only(column: pa.Array, wanted: pa.Array) -> pa.Array:
    return without(column, pc.invert(wanted.fill_null(False)))


def not_empty(text: pa.Array) -> pa.Array:
    return without(text, pc.equal(text, ""))


def trimmed(text: pa.Array) -> pa.Array:
    """Without padding, and with nulls for the usual spellings of no value."""
    text = pc.utf8_trim_whitespace(text)
    return without(text, pc.is_in(text, pa.array(("", *NULL_MARKERS, *NANS))))


def each_distinct(text: pa.Array, read: Callable[[str], object], kind: pa.DataType) -> pa.Array:
    """``read`` of each cell, which is called once for each distinct one."""
    coded = text.dictionary_encode()
    return pa.array(map(read, coded.dictionary.to_pylist()), kind).take(coded.indices)
