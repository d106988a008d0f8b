"""The codec for datetimes, to the microsecond."""

from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np

from beam_sketches.core.codecs.codec import is_missing, wrong_type
from beam_sketches.core.codecs.columns import Column, is_arrow
from beam_sketches.core.codecs.values import ValueCodec
from beam_sketches.core.errors import InvalidParameterError, InvalidUpdateError, brief
from beam_sketches.core.jit import Words, frozen

_MICROSECOND = timedelta(microseconds=1)
_LAST = (datetime.max - datetime.min) // _MICROSECOND
_EPOCH = (datetime(1970, 1, 1) - datetime.min) // _MICROSECOND
_AWARE = 1 << 59


class _Code(int):
    """A checked datetime. A class of its own, so that a user's int is not taken for one."""


class TimeValues(ValueCodec):
    """Microseconds since the year 1, with bit 59 set for times that have a zone.

    Python cannot order a naive time against an aware one, so the two take separate ranges. That
    also lets answers come back as the input was: naive, or aware in UTC. A date is its midnight.
    """

    name = "datetime"
    bits = 60
    ranges = ((0, _LAST), (_AWARE, _AWARE + _LAST))

    def check(self, item: Any) -> int:
        if type(item) is _Code:
            return item
        if is_missing(item) or not isinstance(item, date | np.datetime64):
            raise wrong_type(item, "value", "datetime", "convert it, or choose another value_type")
        if isinstance(item, np.datetime64):
            codes = _from_numpy(np.array([item]), 0)
            code = None if codes is None else int(codes[0])
        else:
            code = _from_python(item)
        if code is None:
            raise InvalidUpdateError(f"the time {brief(item)} is outside the years 1 to 9999")
        return _Code(code)

    def encode_clean(self, column: Column) -> Words | None:
        if isinstance(column, list):
            clean = set(map(type, column)) <= {_Code}
            return frozen(np.array(column, dtype=np.uint64)) if clean else None
        base = 0
        if is_arrow(column):
            if not str(column.type).startswith(("timestamp", "date")):
                return None
            base = _AWARE if getattr(column.type, "tz", None) else 0
            column = column.to_numpy(zero_copy_only=False)
        return _from_numpy(column, base) if column.dtype.kind == "M" else None

    def decode(self, code: int) -> datetime:
        time = datetime.min + (code % _AWARE) * _MICROSECOND
        return time.replace(tzinfo=UTC) if code >= _AWARE else time

    def locate(self, value: Any) -> tuple[int, int]:
        try:
            code = self.check(value)
        except InvalidUpdateError as error:
            raise InvalidParameterError(error.problem) from None
        return code - 1, code


def _from_python(item: date) -> int | None:
    micros, offset = (item.toordinal() - 1) * 86_400_000_000, None
    if isinstance(item, datetime):
        seconds = item.hour * 3600 + item.minute * 60 + item.second
        offset = item.utcoffset()
        micros += seconds * 1_000_000 + item.microsecond - (offset // _MICROSECOND if offset else 0)
    if not 0 <= micros <= _LAST:
        return None
    return micros if offset is None else micros + _AWARE


def _from_numpy(times: Any, base: int) -> Words | None:
    if np.isnat(times).any():
        return None
    if not np.can_cast("M8[ns]", times.dtype):  # a coarse unit could wrap as microseconds
        years = times.astype("M8[Y]").view(np.int64) + 1970
        if ((years < 1) | (years > 9999)).any():
            return None
    codes: Words = (times.astype("M8[us]").view(np.int64) + (_EPOCH + base)).view(np.uint64)
    return frozen(codes)
