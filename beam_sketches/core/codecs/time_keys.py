"""Codecs for dates and times as keys. They spell the calendar, so a prefix is a month or a day."""

from datetime import UTC, date, datetime

import numpy as np

from beam_sketches.core.codecs.codec import CheckedCode, Item
from beam_sketches.core.codecs.columns import Column, is_arrow
from beam_sketches.core.codecs.keys import ADVICE, KeyCodec
from beam_sketches.core.codecs.times import AWARE, DAY, TimeValues
from beam_sketches.core.errors import InvalidUpdateError, brief
from beam_sketches.core.jit import Bytes, Words, i64, kernel, u64
from beam_sketches.core.key_batch import Keys

_TIMES = TimeValues("key")
_MARCH_TO_JANUARY = 306  # days


def _codes(column: Column) -> Words | None:
    """The column's ``TimeValues`` codes, or None if it is not clean or has nanoseconds."""
    codes = _TIMES.encode_clean(column)
    if codes is None:
        return None
    if isinstance(column, list):
        cut = False  # a clean list has only Python's dates and times, which have no nanoseconds
    else:
        times = column.to_numpy(zero_copy_only=False) if is_arrow(column) else column
        cut = _has_nanoseconds(times)
    return None if cut else codes


def _has_nanoseconds(times: Column) -> bool:
    return bool(np.can_cast("M8[ns]", times.dtype) and (times.astype("M8[us]") != times).any())


def _check(item: object) -> CheckedCode:
    code = _TIMES.check(item)
    if getattr(item, "nanosecond", 0) or (
        isinstance(item, np.datetime64) and _has_nanoseconds(item)
    ):
        raise InvalidUpdateError(
            f"the key {brief(item)} is finer than a microsecond; round it, or use its "
            "nanoseconds as an int key"
        )
    return code


@kernel
def _spell(codes: Words, out: Bytes) -> None:
    """Write each time's date, and all the rest if the lines have room for it."""
    for i in range(len(codes)):
        days, micros = divmod(codes[i] & u64(AWARE - 1), u64(DAY))
        # From days to a calendar date. Years are counted from March, so that a leap day comes
        # last. Then 400 years have 146,097 days, 4 years 1,461, and 5 months 153, and three
        # divisions give the century, the year and the month.
        century, rest = divmod(4 * (i64(days) + _MARCH_TO_JANUARY) + 3, 146_097)
        year, rest = divmod(rest | 3, 1461)
        month, rest = divmod(5 * (rest // 4) + 461, 153)
        year += 100 * century + (month > 12)
        at = 1 if out.shape[1] > 4 else 0
        out[i, at], out[i, at + 1] = year >> 8, year & 0xFF
        out[i, at + 2], out[i, at + 3] = month - 12 * (month > 12), rest // 5 + 1
        if at:
            seconds, part = divmod(i64(micros), 1_000_000)
            out[i, 0] = codes[i] >= u64(AWARE)
            out[i, 5], out[i, 6], out[i, 7] = seconds // 3600, seconds // 60 % 60, seconds % 60
            out[i, 8], out[i, 9], out[i, 10] = part >> 16, (part >> 8) & 0xFF, part & 0xFF


def _spelled(codes: Words, width: int) -> Keys:
    out = np.empty((len(codes), width), dtype=np.uint8)
    _spell(codes, out)
    return Keys.of_width(out.ravel(), width)


class DateKeys(KeyCodec):
    """pandas keeps a date as its midnight, so that is taken too if it has no zone."""

    name = "date"
    shortest = longest = 4

    def check(self, item: object) -> CheckedCode:
        code = _check(item)
        if code >= AWARE or code % DAY:
            raise InvalidUpdateError(
                f"the key {brief(item)} has a time of day or a zone; take its date(), or {ADVICE}"
            )
        return code

    def encode_clean(self, column: Column) -> Keys | None:
        codes = _codes(column)
        if codes is None or codes.max(initial=0) >= AWARE or (codes % np.uint64(DAY)).any():
            return None
        return _spelled(codes, self.longest)

    def _decode(self, keys: Keys) -> list[Item]:
        return [date(key[0] << 8 | key[1], key[2], key[3]) for key in keys.strings()]

    def decode_prefix(self, prefix: bytes) -> Item | None:
        """The first day of a year or a month."""
        return super().decode_prefix(prefix.ljust(4, b"\1")) if len(prefix) > 1 else None


class TimeKeys(KeyCodec):
    """A byte 1 if the time has a zone, else 0; the date; the time of day, in UTC if it has one."""

    name = "datetime"
    shortest = longest = 11

    def check(self, item: object) -> CheckedCode:
        return _check(item)

    def encode_clean(self, column: Column) -> Keys | None:
        codes = _codes(column)
        return None if codes is None else _spelled(codes, self.longest)

    def _decode(self, keys: Keys) -> list[Item]:
        return list(map(_time_of, keys.strings()))

    def decode_prefix(self, prefix: bytes) -> Item | None:
        """The start of a year, a month, a day, an hour, a minute or a second."""
        whole_fields = 3 <= len(prefix) <= 8 or len(prefix) == self.longest
        return super().decode_prefix(prefix.ljust(5, b"\1")) if whole_fields else None

    def prefix_bits(self, prefix: bytes) -> int:
        return 8 * (len(prefix) - 1)


def _time_of(key: bytes) -> datetime:
    zoned, high, low, month, day, hour, minute, second = key[:8]
    if zoned > 1:
        raise ValueError("a time has a zone or none")
    micros, zone = int.from_bytes(key[8:]), UTC if zoned else None
    return datetime(high << 8 | low, month, day, hour, minute, second, micros, zone)
