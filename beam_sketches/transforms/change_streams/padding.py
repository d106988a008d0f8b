"""Tell a real old row from a bare key, which PostgreSQL's connector pads to the table's width."""

import re

from beam_sketches.transforms.change_streams.rows import Row
from beam_sketches.transforms.change_streams.schemas import TableSchema

_EPOCH = re.compile(r"1970-01-01(T00:00(:00(\.0+)?)?)?Z?")
_ZERO = re.compile(  # as a decimal in base64 or text, a UUID, a time, an interval or JSON
    r"AA==|0(\.0+)?|0{8}(-0{4}){3}-0{12}|00:00(:00(\.0+)?)?Z|P0Y0M0DT0H0M0S|\{\}"
)


def is_filled(row: Row, columns: TableSchema) -> bool:
    """Whether no column of a delete's old row holds what padding would."""
    return not any(
        not value or _is_zero(value) or _is_epoch(value) or value == columns.defaults.get(name)
        for name, value in row.items()
    )


def is_null_but_one(row: Row) -> bool:
    return len(row) > 1 and sum(x is not None for x in row.values()) <= 1


def is_padded(row: Row, columns: TableSchema) -> bool:
    """A delete's bare key is padded with each column's default, else null, else its type's zero."""
    defaults, filled, dated_1970 = columns.defaults, [], False
    for name, value in row.items():
        if not value:
            dated_1970 = dated_1970 or (value == 0 and name in columns.times)
        elif _is_epoch(value):
            dated_1970 = True
        elif not _is_zero(value) and (name not in defaults or value != defaults[name]):
            filled.append(name)
    if len(filled) > 1:  # a key of several columns, or a real row
        return dated_1970 and 2 * len(filled) <= len(row)
    first = next(iter(row))
    key_is_zero = type(row[first]) is int and row[first] == 0 and filled != ["id"]
    return len(row) > 1 and not (filled and key_is_zero)


def _is_zero(value: object) -> bool:
    if type(value) is str:
        return value[0] in "0AP{" and _ZERO.fullmatch(value) is not None
    return type(value) is dict and value.get("value") == "AA=="  # a decimal with its scale


def _is_epoch(value: object) -> bool:
    return type(value) is str and value[0] == "1" and _EPOCH.fullmatch(value) is not None
