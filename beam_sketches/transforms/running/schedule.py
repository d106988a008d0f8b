"""When snapshots are taken. Times are in microseconds since 1970."""

import numbers
import time as clock
from collections.abc import Iterable, Iterator
from datetime import timedelta

from apache_beam.transforms.window import GlobalWindow
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Duration

from beam_sketches.core import parameters
from beam_sketches.core.errors import InvalidParameterError, brief
from beam_sketches.core.totals import AnyTotal

TICK = 1000  # runners keep time to the millisecond
BEGINNING: int = MIN_TIMESTAMP.micros
END_OF_TIME: int = (GlobalWindow().max_timestamp().micros // TICK - 1) * TICK
"""The latest time that a timer can have: a whole millisecond, inside the global window."""

Arrival = tuple[int, Iterable[bytes]]
"""A snapshot's time, and the partials that it is the first to hold."""


class Schedule:
    """The multiples of ``every``, and how long they go on after a key's last event."""

    def __init__(self, every: float | timedelta, idle_snapshots: int) -> None:
        seconds = every.total_seconds() if isinstance(every, timedelta) else every
        if isinstance(seconds, Duration):
            seconds = seconds.micros / 1e6
        number = isinstance(seconds, numbers.Real) and not isinstance(seconds, bool)
        self.every = round(seconds * 1e6) if number and 0 < seconds < 1e10 else 0
        if not self.every or self.every % TICK:
            raise InvalidParameterError(
                "every must be a timedelta or a number of seconds, above 0 and in whole "
                f"milliseconds, not {brief(every)}"
            )
        self.idle_snapshots = parameters.integer("idle_snapshots", idle_snapshots, 0, 1 << 40)

    def after(self, time: int) -> int:
        """The first snapshot that can hold an event of this time."""
        return min((time // self.every + 1) * self.every, END_OF_TIME)

    def pause(self, last_news: int) -> int:
        """The last snapshot of a key whose latest event went into the one at ``last_news``."""
        return last_news + self.idle_snapshots * self.every

    def replay(
        self,
        total: AnyTotal,
        last_news: int | None,
        arrivals: Iterable[Arrival],
        since: int,
        until: int,
    ) -> Iterator[int]:
        """Add one key's arrivals to ``total`` in order, and yield the time of each snapshot.

        While a time is being yielded, ``total`` holds that snapshot. There is one for each arrival,
        and idle ones, which repeat the total, between ``since`` and ``until``.
        """
        for time, partials in arrivals:
            yield from self._idle(last_news, since, min(time - 1, until))
            for partial in partials:
                total.add(partial)
            yield time
            last_news, since = time, time + 1
        yield from self._idle(last_news, since, until)

    def _idle(self, last_news: int | None, since: int, until: int) -> Iterable[int]:
        if last_news is None or since > until:
            return ()
        return range(self.after(since - 1), min(until, self.pause(last_news)) + 1, self.every)


def wall_clock() -> int:
    return int(clock.time() * 1000) * TICK


def is_dated(time: int) -> bool:
    """False at the two ends of time, where Beam puts elements that have no timestamp."""
    return BEGINNING < time < END_OF_TIME
