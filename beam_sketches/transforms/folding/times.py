"""The ``time=`` of rows, as microseconds since 1970."""

import contextlib
import numbers
from datetime import date, datetime
from decimal import Decimal

import numpy as np
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.core.codecs.codec import Encoder, packed, wrong_type
from beam_sketches.core.codecs.columns import Column, is_missing
from beam_sketches.core.codecs.times import TimeValues
from beam_sketches.core.errors import InvalidUpdateError, brief
from beam_sketches.core.jit import Ints

_FIRST, _LAST = -62_135_596_800, 253_402_300_800  # the years 1 to 9999, in seconds
_DATETIMES = TimeValues()


class _Micros(int):
    """A checked time. A class of its own, so that it is not taken for seconds."""


class _EventTimes(Encoder[Ints]):
    """A time with no zone is in UTC. Seconds are rounded as Beam's Timestamp rounds them."""

    def check(self, item: object) -> int:
        if isinstance(item, str):
            item = _from_text(item)
        if isinstance(item, Timestamp):
            return _Micros(item.micros)
        if isinstance(item, date | np.datetime64) and not is_missing(item):
            return _Micros(_since_1970(int(_DATETIMES.check(item))))
        number = isinstance(item, numbers.Real | Decimal)
        if not number or isinstance(item, bool | np.timedelta64) or is_missing(item):
            raise wrong_type(item, "time", "seconds since 1970 or a datetime", "convert it")
        seconds = item.item() if isinstance(item, np.generic) else item
        if not (seconds == seconds and _FIRST <= seconds < _LAST):  # type: ignore[operator]
            raise InvalidUpdateError(
                f"the time {brief(item)} is outside the years 1 to 9999; give seconds since 1970, "
                "not a finer unit"
            )
        return _Micros(round(seconds * 1_000_000))  # type: ignore[operator]

    def encode_clean(self, column: Column) -> Ints | None:
        if isinstance(column, list):
            types = set(map(type, column))
            if types <= {_Micros}:
                return packed(column, "q")
            if not types <= {int, float}:
                return None
            column = np.array(column)
        if not isinstance(column, np.ndarray) or column.dtype.kind == "M":
            codes = _DATETIMES.encode_clean(column)
            return None if codes is None else _since_1970(codes.view(np.int64))
        if column.dtype.kind not in "iuf" or not ((column >= _FIRST) & (column < _LAST)).all():
            return None
        if column.dtype.kind == "f":
            return np.rint(column.astype(np.float64) * 1e6).astype(np.int64)
        return column.astype(np.int64) * 1_000_000


def _from_text(text: str) -> datetime:
    """Digits alone are refused, since 1701011212345 would pass for a time in the year 1701."""
    with contextlib.suppress(ValueError):
        if text[4:5] == "-":
            return datetime.fromisoformat(text)
    raise InvalidUpdateError(
        f"the time {brief(text)} is not ISO 8601 text such as '2024-03-01T12:00:00Z'; convert it"
    )


def _since_1970(codes: Column) -> Column:
    return codes % _DATETIMES.ranges[1][0] + _FIRST * 1_000_000


EVENT_TIMES = _EventTimes()
