"""Times, all in microseconds since 1970, and the one timer that a stateful step keeps for a key."""

import numbers
import time
from datetime import timedelta

from apache_beam.transforms.userstate import BaseTimer
from apache_beam.transforms.window import GlobalWindow
from apache_beam.utils.timestamp import Duration, Timestamp

from beam_sketches.core.errors import InvalidParameterError, brief

SECOND = 1_000_000
BEGINNING, NEVER = -(2**63), 2**63 - 1

_TICK = 1000  # runners keep timers in milliseconds; one that fired early would find nothing to do
LAST_TIMER: int = (GlobalWindow().max_timestamp().micros // _TICK - 1) * _TICK
_MOST_SKEW = 600 * SECOND
_YEAR = 365 * 86_400 * SECOND


def duration(name: str, given: float | timedelta | None) -> int | None:
    if given is None:
        return None
    seconds = given.total_seconds() if isinstance(given, timedelta) else given
    if isinstance(seconds, Duration):
        seconds = seconds.micros / SECOND
    if not isinstance(seconds, numbers.Real) or isinstance(seconds, bool) or not 0 < seconds < 1e10:
        raise InvalidParameterError(
            f"{name} must be a timedelta or a number of seconds above 0, not {brief(given)}"
        )
    return max(round(seconds * SECOND), 1)


def rounded_up(moment: int, step: int) -> int:
    return -(-moment // step) * step


def wall_clock() -> int:
    return time.time_ns() // 1000


def expiry_limit(wanted: int, latest_change: int) -> int:
    """Rows expire no later than the wall clock, since a drain moves the watermark to infinity.

    A stream whose own changes are dated far ahead does not go by that clock.
    """
    now = wall_clock()
    return wanted if latest_change > now + _MOST_SKEW else min(wanted, now)


def advance(timer: BaseTimer, alarm: int, due: int) -> int:
    """Set the timer for ``due``, unless its ``alarm`` is earlier. Returns the alarm that stands.

    Moving it later with each change would keep it from ever firing on a busy key.
    """
    due = rounded_up(due, _TICK)
    if due >= alarm or due > LAST_TIMER:
        return alarm
    timer.set(Timestamp(micros=due))
    return due


def set_again(timer: BaseTimer, fired: int, due: int) -> int:
    """Set the timer after it has fired, and return its alarm.

    Work that is still due was held back by ``expiry_limit``. Either the source's clock is a little
    ahead, or this is a drain. Looking again ever further ahead serves the first, and soon ends
    the second.
    """
    if due <= fired:
        ahead = max(fired - wall_clock(), SECOND // 8)
        due = NEVER if ahead > _YEAR else fired + 8 * ahead
    return advance(timer, NEVER, due)
