"""The codecs for datetimes and durations, to the microsecond."""

import math
from datetime import UTC, date, datetime, timedelta
from fractions import Fraction

import numpy as np

from beam_sketches.core.codecs.codec import CheckedCode, Item, wrong_type
from beam_sketches.core.codecs.columns import Column, is_arrow, is_instance, is_null
from beam_sketches.core.codecs.values import IntegerValues, ValueCodec
from beam_sketches.core.errors import InvalidParameterError, InvalidUpdateError, brief
from beam_sketches.core.jit import Words, frozen

DAY = 86_400_000_000
_MICROSECOND = timedelta(microseconds=1)
_LAST = (datetime.max - datetime.min) // _MICROSECOND
EPOCH = (datetime(1970, 1, 1) - datetime.min) // _MICROSECOND
AWARE = 1 << 59  # added to the code of a time that has a zone
_TICKS = {
    unit: Fraction(seconds * 10**6)
    for unit, seconds in {"W": 604_800, "D": 86_400, "h": 3600, "m": 60, "s": 1}.items()
} | {
    unit: Fraction(1, 1000) ** i for i, unit in enumerate(("ms", "us", "ns", "ps", "fs", "as"), -1)
}


class TimeValues(ValueCodec):
    """Microseconds since the year 1, with bit 59 set for times that have a zone.

    Python cannot order a naive time against an aware one, so the two take separate ranges. That
    also lets answers come back as the input was: naive, or aware in UTC. A date is its midnight.
    """

    name = "datetime"
    bits = 60
    ranges = ((0, _LAST), (AWARE, AWARE + _LAST))

    def __init__(self, role: str = "value") -> None:
        self._role = role

    def check(self, item: object) -> CheckedCode:
        if type(item) is CheckedCode:
            return item
        if not isinstance(item, date):
            item = from_beam(item)
        if is_null(item) or not isinstance(item, date | np.datetime64):
            advice = f"convert it, or choose another {self._role}_type"
            raise wrong_type(item, self._role, "date or datetime", advice)
        if isinstance(item, np.datetime64):
            codes = _from_numpy(np.array([item]), 0)
            code = None if codes is None else int(codes[0])
        else:
            code = _from_python(item)
        if code is None:
            raise InvalidUpdateError(f"the time {brief(item)} is outside the years 1 to 9999")
        return CheckedCode(code)

    def encode_clean(self, column: Column) -> Words | None:
        if isinstance(column, list):
            kinds = set(map(type, column))
            if kinds <= {date, datetime}:
                column = list(map(_from_python, column))
            elif kinds != {CheckedCode}:
                return None
            return None if None in column else frozen(np.array(column, dtype=np.uint64))
        base = 0
        if is_arrow(column):
            if not str(column.type).startswith(("timestamp", "date")):
                return None
            base = AWARE if getattr(column.type, "tz", None) else 0
            column = column.to_numpy(zero_copy_only=False)
        return _from_numpy(column, base) if column.dtype.kind == "M" else None

    def decode(self, code: int) -> datetime:
        time = datetime.min + (code % AWARE) * _MICROSECOND
        return time.replace(tzinfo=UTC) if code >= AWARE else time

    def locate(self, value: object) -> tuple[int, int]:
        try:
            code = self.check(value)
        except InvalidUpdateError as error:
            raise InvalidParameterError(error.problem) from None
        return code - 1, code


class DurationValues(ValueCodec):
    """A duration has the code of its microseconds as an int64: 292,000 years either way."""

    name = "timedelta"
    bits = 64
    ranges = ((0, 2**64 - 1),)
    numbers = IntegerValues("int")

    def check(self, item: object) -> CheckedCode:
        if type(item) is CheckedCode:
            return item
        micros = _micros(item)
        if not -(2**63) <= micros < 2**63:
            raise InvalidUpdateError(f"the duration {brief(item)} is over 292,000 years")
        return CheckedCode(micros)

    def encode_clean(self, column: Column) -> Words | None:
        if isinstance(column, list):
            kinds = set(map(type, column))
            if kinds == {timedelta}:
                return self.numbers.encode_clean([x // _MICROSECOND for x in column])
            return self.numbers.encode_checked(column) if kinds <= {CheckedCode} else None
        if is_arrow(column) and str(column.type).startswith("duration"):
            column = column.to_numpy(zero_copy_only=False)
        if not isinstance(column, np.ndarray) or column.dtype.kind != "m" or np.isnat(column).any():
            return None
        if (tick := _tick(column.dtype)) is None:
            return None
        ticks = column.view(np.int64)
        if int(np.abs(ticks).max(initial=0)) * tick.numerator >= 2**63:
            return None
        return self.numbers.encode_clean(ticks * tick.numerator // tick.denominator)

    def decode(self, code: int) -> timedelta:
        return (int(code) - 2**63) * _MICROSECOND

    def as_number(self, value: object) -> int:
        try:
            return _micros(value)
        except InvalidUpdateError as error:
            raise InvalidParameterError(error.problem) from None

    def locate(self, value: object) -> tuple[int, int]:
        return self.numbers.locate(self.as_number(value))


def _tick(dtype: np.dtype) -> Fraction | None:
    """The microseconds in one unit of a NumPy duration. None for months, years or no unit."""
    unit, count = np.datetime_data(dtype)
    return _TICKS[unit] * count if unit in _TICKS else None


def _micros(item: Item) -> int:
    if is_null(item) or not isinstance(item, timedelta | np.timedelta64):
        raise wrong_type(item, "value", "timedelta", "convert it, or choose another value_type")
    if hasattr(item, "to_timedelta64"):  # pandas's, which can be longer than Python's
        item = item.to_timedelta64()
    if isinstance(item, timedelta):
        return item // _MICROSECOND
    if (tick := _tick(item.dtype)) is None:
        raise InvalidUpdateError(f"the duration {brief(item)} has no fixed length; give it in days")
    return math.floor(int(item.astype(np.int64)) * tick)


def from_beam(item: Item) -> object:
    """The Timestamp of Beam's schemas as a time in UTC. All else stays as it is."""
    if not is_instance(item, "apache_beam.utils.timestamp", "Timestamp"):
        return item
    try:
        return item.to_utc_datetime(has_tz=True)
    except (OverflowError, ValueError) as error:
        raise InvalidUpdateError(f"no datetime equals the time {brief(item)}: {error}") from None


def _from_python(item: date) -> int | None:
    micros, offset = (item.toordinal() - 1) * DAY, None
    if isinstance(item, datetime):
        seconds = item.hour * 3600 + item.minute * 60 + item.second
        offset = item.utcoffset()
        micros += seconds * 1_000_000 + item.microsecond - (offset // _MICROSECOND if offset else 0)
    if not 0 <= micros <= _LAST:
        return None
    return micros if offset is None else micros + AWARE


def _from_numpy(times: Column, base: int) -> Words | None:
    if np.isnat(times).any():
        return None
    if len(times) and not np.can_cast("M8[ns]", times.dtype):  # it could wrap as microseconds
        ticks = times.view(np.int64)
        years = (
            np.array([ticks.min(), ticks.max()]).view(times.dtype).astype("M8[Y]").view(np.int64)
            + 1970
        )
        if ((years < 1) | (years > 9999)).any():
            return None
    codes: Words = (times.astype("M8[us]").view(np.int64) + (EPOCH + base)).view(np.uint64)
    return frozen(codes)
