"""Times as users give them, and the hours, days or months that windows are added up to."""

import contextlib
import math
import numbers
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from typing import TypeAlias
from zoneinfo import ZoneInfo

import numpy as np

from beam_sketches.core.codecs.times import from_beam
from beam_sketches.core.errors import InvalidParameterError, brief
from beam_sketches.core.jit import Ints
from beam_sketches.store.layout import (
    DAY,
    EARLIEST,
    LATEST,
    MICROSECOND,
    SECOND,
    to_datetime,
    to_micros,
)

Moment: TypeAlias = datetime | date | np.datetime64 | str | float
"""A time with no zone is in the selection's. A date is its midnight, and a number is seconds."""

Every: TypeAlias = timedelta | float | str

EACH_WINDOW = "window"

_HOUR = 3600 * SECOND
_STEPS = {"minute": 60 * SECOND, "hour": _HOUR, "day": DAY, "week": 7 * DAY}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_MONDAY = 4 * DAY  # 1970 began on a Thursday


def zone_of(time_zone: str | tzinfo | None) -> tzinfo:
    if isinstance(time_zone, tzinfo):
        return time_zone
    if time_zone is None or time_zone == "UTC":
        return UTC
    try:
        return ZoneInfo(time_zone)
    except (KeyError, ValueError, TypeError, OSError):
        raise InvalidParameterError(
            f"the time zone {brief(time_zone)} is not known; give a name such as 'Europe/Oslo', "
            "and install tzdata if the system has no zones"
        ) from None


def micros_of(name: str, given: object, zone: tzinfo) -> int:
    """The argument ``name``, in microseconds since 1970."""
    with contextlib.suppress(ValueError, OverflowError):
        moment = datetime.fromisoformat(given) if isinstance(given, str) else from_beam(given)
        if isinstance(moment, np.datetime64):
            moment = moment.astype("M8[us]").astype(object) if not np.isnat(moment) else None
        elif isinstance(moment, numbers.Real) and not isinstance(moment, bool):
            moment = to_datetime(round(float(moment) * SECOND))
        if isinstance(moment, date) and not isinstance(moment, datetime):
            moment = datetime.combine(moment, time())
        if isinstance(moment, datetime):
            naive = moment.utcoffset() is None
            micros = to_micros(moment.replace(tzinfo=zone) if naive else moment)
            return min(max(int(micros), EARLIEST), LATEST)
    raise InvalidParameterError(
        f"{name} must be a datetime, a date, ISO text, or seconds since 1970 up to the year 9999, "
        f"not {brief(given)}"
    )


def shown(micros: int) -> str:
    """For messages, in a form that ``micros_of`` takes."""
    return to_datetime(min(max(micros, EARLIEST), LATEST)).isoformat().replace("+00:00", "Z")


@dataclass(frozen=True)
class Period:
    """Buckets of ``step`` microseconds or of ``months``, on the clock of a time zone."""

    zone: tzinfo
    step: int = 0
    months: int = 0
    origin: int = 0

    @classmethod
    def of(cls, every: object, zone: tzinfo) -> "Period":
        if isinstance(every, str) and every in _MONTHS:
            return cls(zone, months=_MONTHS[every])
        if isinstance(every, str) and every in _STEPS:
            return cls(zone, _STEPS[every], origin=_MONDAY if every == "week" else 0)
        step = 0
        if isinstance(every, timedelta):
            step = every // MICROSECOND
        elif isinstance(every, numbers.Real) and not isinstance(every, bool):
            step = round(float(every) * SECOND) if math.isfinite(every) else 0
        if not 0 < step <= LATEST:
            names = ", ".join(map(repr, [*_STEPS, *_MONTHS]))
            raise InvalidParameterError(
                f"every must be a positive timedelta, seconds, or one of {names}, "
                f"not {brief(every)}"
            )
        return cls(zone, step)

    def bucket(self, moment: int) -> tuple[int, int]:
        """The start and the end of the bucket that holds the moment."""
        near = to_datetime(min(max(moment, EARLIEST + DAY), LATEST - DAY))
        clock = moment + (near.astimezone(self.zone).utcoffset() or timedelta()) // MICROSECOND
        if 0 < self.step <= _HOUR:  # an hour that the clock repeats is two buckets
            start = moment - clock % self.step
            return max(start, EARLIEST), min(start + self.step, LATEST)
        if self.months:
            number = int(np.datetime64(clock, "us").astype("M8[M]").astype(int)) // self.months
        else:
            number = (clock - self.origin) // self.step
        while self._start(number) > moment:  # where the clock jumps over a bucket's start
            number -= 1
        while self._start(number + 1) <= moment < LATEST:
            number += 1
        return self._start(number), self._start(number + 1)

    def _start(self, number: int) -> int:
        clock = self.origin + number * self.step
        if self.months:
            clock = int(np.datetime64(number * self.months, "M").astype("M8[us]").astype(np.int64))
        if not EARLIEST + DAY <= clock <= LATEST:
            return EARLIEST if clock < 0 else LATEST
        return min(to_micros(to_datetime(clock).replace(tzinfo=self.zone)), LATEST)

    def buckets(self, moments: Ints) -> tuple[Ints, Ints]:
        """``bucket`` of each moment."""
        rising, found, place = np.sort(moments, kind="stable"), [], 0
        while place < len(rising):
            found.append(self.bucket(int(rising[place])))
            place = max(int(np.searchsorted(rising, found[-1][1])), place + 1)
        starts, ends = np.array(found, dtype=np.int64).reshape(-1, 2).T
        which = np.searchsorted(starts, moments, side="right") - 1
        return starts[which], ends[which]
