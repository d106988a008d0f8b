"""Codecs for dates and times as keys. They spell the calendar, so a prefix is a month or a day."""

from datetime import UTC, date, datetime
from typing import Any

import numpy as np

from beam_sketches.core.codecs.codec import Checked
from beam_sketches.core.codecs.columns import Column, is_arrow
from beam_sketches.core.codecs.keys import ADVICE, KeyCodec
from beam_sketches.core.codecs.times import AWARE, DAY, EPOCH, TimeValues
from beam_sketches.core.errors import InvalidUpdateError, brief
from beam_sketches.core.jit import Bytes, Ints
from beam_sketches.core.key_batch import Keys

_TIMES = TimeValues("key")


def _codes(column: Column) -> Ints | None:
    """Those of ``TimeValues``, unless that would cut nanoseconds off."""
    codes = _TIMES.encode_clean(column)
    if codes is None:
        return None
    if isinstance(column, list):
        cut = False  # it takes no type that has any
    else:
        times = column.to_numpy(zero_copy_only=False) if is_arrow(column) else column
        cut = _has_nanoseconds(times)
    return None if cut else codes.view(np.int64)


def _has_nanoseconds(times: Any) -> bool:
    return bool(np.can_cast("M8[ns]", times.dtype) and (times.astype("M8[us]") != times).any())


def _check(item: Any) -> Checked:
    code = _TIMES.check(item)
    if getattr(item, "nanosecond", 0) or (
        isinstance(item, np.datetime64) and _has_nanoseconds(item)
    ):
        raise InvalidUpdateError(
            f"the key {brief(item)} is finer than a microsecond; round it, or use its "
            "nanoseconds as an int key"
        )
    return code


def _write_days(days: Ints, out: Bytes) -> None:
    """The year in two bytes, the month and the day."""
    dates = (days - EPOCH // DAY).view("M8[D]")
    months = dates.astype("M8[M]")
    years, month = np.divmod(months.view(np.int64) + 12 * 1970, 12)
    out[:, 0], out[:, 1], out[:, 2] = years >> 8, years & 0xFF, month + 1
    out[:, 3] = (dates - months).view(np.int64) + 1


class DateKeys(KeyCodec):
    """pandas keeps a date as its midnight, so that is taken too if it has no zone."""

    name = "date"
    shortest = longest = 4

    def check(self, item: Any) -> Checked:
        code = _check(item)
        if code >= AWARE or code % DAY:
            raise InvalidUpdateError(
                f"the key {brief(item)} has a time of day or a zone; take its date(), or {ADVICE}"
            )
        return code

    def encode_clean(self, column: Column) -> Keys | None:
        codes = _codes(column)
        if codes is None:
            return None
        days, rest = np.divmod(codes, DAY)
        if rest.any() or codes.max(initial=0) >= AWARE:
            return None
        out = np.empty((len(codes), self.longest), dtype=np.uint8)
        _write_days(days, out)
        return Keys.of_width(out.ravel(), self.longest)

    def _decode(self, keys: Keys) -> list[Any]:
        return [date(key[0] << 8 | key[1], key[2], key[3]) for key in keys.strings()]

    def decode_prefix(self, prefix: bytes) -> Any | None:
        """The first day of a year or a month."""
        return super().decode_prefix(prefix.ljust(4, b"\1")) if len(prefix) > 1 else None


class TimeKeys(KeyCodec):
    """A byte 1 if the time has a zone, else 0; the date; the time of day, in UTC if it has one."""

    name = "datetime"
    shortest = longest = 11

    def check(self, item: Any) -> Checked:
        return _check(item)

    def encode_clean(self, column: Column) -> Keys | None:
        codes = _codes(column)
        if codes is None:
            return None
        out = np.empty((len(codes), self.longest), dtype=np.uint8)
        days, micros = np.divmod(codes & (AWARE - 1), DAY)
        seconds, micros = np.divmod(micros, 1_000_000)
        out[:, 0] = codes >= AWARE
        _write_days(days, out[:, 1:])
        out[:, 5], out[:, 6], out[:, 7] = seconds // 3600, seconds // 60 % 60, seconds % 60
        out[:, 8], out[:, 9], out[:, 10] = micros >> 16, (micros >> 8) & 0xFF, micros & 0xFF
        return Keys.of_width(out.ravel(), self.longest)

    def _decode(self, keys: Keys) -> list[Any]:
        return list(map(_time_of, keys.strings()))

    def decode_prefix(self, prefix: bytes) -> Any | None:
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
