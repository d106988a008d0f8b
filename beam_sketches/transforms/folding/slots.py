"""A *slot* is a stretch of time whose events need not be told apart."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from apache_beam.transforms import window
from apache_beam.transforms.core import Windowing
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.core.jit import Ints
from beam_sketches.transforms.folding.labels import Labels


class Slots(ABC):
    timed = True
    """Whether it reads times or windows. Beam takes longer to give these than the fold takes."""

    windowed = False
    """Whether a slot is a tuple of the elements' windows, which the outputs stay in."""

    @abstractmethod
    def label(self, stamps: Sequence[WindowedValue], times: Ints, keys: Labels) -> Labels:
        """The slot of each row. A batch has one stamp for all of its rows."""


class Always(Slots):
    """One slot for all time."""

    timed = False

    def label(self, stamps: Sequence[WindowedValue], times: Ints, keys: Labels) -> Labels:
        return Labels.same(None)


class Grid(Slots):
    """Slot ``i`` starts ``i * micros`` after ``offset``. Windows are assigned after the fold."""

    def __init__(self, micros: int, offset: int = 0) -> None:
        self._micros, self._offset = micros, offset

    def label(self, stamps: Sequence[WindowedValue], times: Ints, keys: Labels) -> Labels:
        # The earliest timestamp is less than a second from the least integer of 64 bits.
        return Labels.of(times // self._micros - (times % self._micros < self._offset))


class SameWindows(Slots):
    """The elements that are in the same windows."""

    windowed = True

    def label(self, stamps: Sequence[WindowedValue], times: Ints, keys: Labels) -> Labels:
        if len(stamps) == 1:
            return Labels.same(tuple(stamps[0].windows))
        return Labels.of_objects([tuple(stamp.windows) for stamp in stamps])


class Sessions(SameWindows):
    """Joins a key's session windows, since each element starts with its own.

    For bounded input only: on a stream it could rescue an element that the runner would drop.
    """

    def label(self, stamps: Sequence[WindowedValue], times: Ints, keys: Labels) -> Labels:
        if len(stamps) == 1:
            return super().label(stamps, times, keys)
        owners = [0] * len(stamps) if keys.codes is None else keys.codes.tolist()
        spans = sorted(
            (owner, stamp.windows[0].start.micros, stamp.windows[0].end.micros, row)
            for row, (owner, stamp) in enumerate(zip(owners, stamps, strict=True))
        )
        codes = np.empty(len(stamps), dtype=np.int64)
        sessions: list[list[int]] = []
        for owner, start, end, row in spans:
            if sessions and owner == sessions[-1][0] and start < sessions[-1][2]:
                sessions[-1][2] = max(sessions[-1][2], end)
            else:
                sessions.append([owner, start, end])
            codes[row] = len(sessions) - 1
        ends = ((Timestamp(micros=start), Timestamp(micros=end)) for _, start, end in sessions)
        return Labels(codes, [(window.IntervalWindow(*x),) for x in ends])


def slots_within(windowing: Windowing, *, bounded: bool) -> Slots:
    """For elements that are in their windows already."""
    if windowing.is_default():
        return Always()
    return Sessions() if bounded and type(windowing.windowfn) is window.Sessions else SameWindows()


def slots_for(windowfn: window.WindowFn) -> Slots:
    """The coarsest grid on which all times of a slot get the same windows."""
    if isinstance(windowfn, window.FixedWindows | window.SlidingWindows):
        micros = math.gcd(windowfn.size.micros, getattr(windowfn, "period", windowfn.size).micros)
        return Grid(micros, windowfn.offset.micros % micros)
    return Grid(1 << 62 if isinstance(windowfn, window.GlobalWindows) else 1)
