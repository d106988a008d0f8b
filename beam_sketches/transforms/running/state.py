"""The stateful steps of RunningSketch on a stream.

Partial sketches wait in a bag, which a runner appends to without reading. They are added up on a
timer, or when the bag outgrows its limit, so no step relies on the runner to lift a combiner.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import (
    BagStateSpec,
    ReadModifyWriteStateSpec,
    TimerSpec,
    on_timer,
)

from beam_sketches.transforms.coders import AnySketch, SketchCoder
from beam_sketches.transforms.combine_fns import CollectFn
from beam_sketches.transforms.failures import counter
from beam_sketches.transforms.running.grid import Grid

BUFFER_BYTES = 1 << 20
_ENTRY_BYTES = 256  # the frame of a stored sketch

# Runners find state by these names when a job is updated, so they must not change.
_WAITING = BagStateSpec(
    "waiting", beam.coders.TupleCoder([beam.coders.VarIntCoder(), SketchCoder()])
)
_ROOM = ReadModifyWriteStateSpec("room", beam.coders.VarIntCoder())
_TOTAL = BagStateSpec("total", SketchCoder())
_CURSOR = ReadModifyWriteStateSpec("cursor", beam.coders.FastPrimitivesCoder())
_RELEASE = TimerSpec("release", TimeDomain.WATERMARK)
_ALARM = TimerSpec("alarm", TimeDomain.WATERMARK)

_WAITING_PARAM, _ROOM_PARAM = beam.DoFn.StateParam(_WAITING), beam.DoFn.StateParam(_ROOM)
_TOTAL_PARAM, _CURSOR_PARAM = beam.DoFn.StateParam(_TOTAL), beam.DoFn.StateParam(_CURSOR)
_RELEASE_PARAM, _ALARM_PARAM = beam.DoFn.TimerParam(_RELEASE), beam.DoFn.TimerParam(_ALARM)


class Buffer:
    """Partial sketches by interval: one sum for each, and about as much again or BUFFER_BYTES."""

    def __init__(self, bag: Any, room: Any) -> None:
        self._bag, self._room = bag, room

    def add(self, interval: int, sketch: AnySketch) -> None:
        self._bag.add((interval, sketch))
        room = self._room.read()
        room = (BUFFER_BYTES if room is None else room) - sketch.nbytes - _ENTRY_BYTES
        if room > 0:
            self._room.write(room)
        else:
            self.put_back(self.take())

    def take(self) -> dict[int, list[AnySketch]]:
        """Empty the buffer into sums, as CollectFn makes them."""
        sums: dict[int, list[AnySketch]] = defaultdict(list)
        for interval, sketch in self._bag.read():
            CollectFn().add_input(sums[interval], sketch)
        self._bag.clear()
        self._room.clear()
        return dict(sums)

    def put_back(self, sums: dict[int, list[AnySketch]]) -> None:
        held = 0
        for interval, sketches in sums.items():
            for sketch in sketches:
                self._bag.add((interval, sketch))
                held += sketch.nbytes + _ENTRY_BYTES
        if held:
            self._room.write(max(held, BUFFER_BYTES))


class AddShard(beam.DoFn):
    """Add up one shard of one interval, and pass it on just before the interval's snapshot.

    The timer holds the watermark back, so the snapshot waits for every shard. What comes after the
    timer sets it again, and passes at once.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    def process(
        self,
        element: Any,
        waiting: Any = _WAITING_PARAM,
        room: Any = _ROOM_PARAM,
        alarm: Any = _RELEASE_PARAM,
    ) -> None:
        ((_, interval), _), sketch = element
        Buffer(waiting, room).add(interval, sketch)
        alarm.set(self._grid.last_moment_of(interval))

    @on_timer(_RELEASE)  # type: ignore[untyped-decorator]
    def release(
        self,
        shard: Any = beam.DoFn.KeyParam,
        waiting: Any = _WAITING_PARAM,
        room: Any = _ROOM_PARAM,
    ) -> Iterator[Any]:
        (key, _), _ = shard
        for interval, sketches in Buffer(waiting, room).take().items():
            for sketch in sketches:
                yield key, (interval, sketch)


class TakeSnapshots(beam.DoFn):
    """From ``(key, (interval, partial))`` to ``(key, sketches)`` at the end of each interval.

    The cursor holds three intervals, each None at first: the one that the timer is set for, the
    last with a snapshot, and the last with an event.
    """

    def __init__(self, grid: Grid, idle_snapshots: int) -> None:
        self._grid, self._idle_snapshots = grid, idle_snapshots
        self._late = counter("late_partials")

    def process(
        self,
        element: Any,
        waiting: Any = _WAITING_PARAM,
        room: Any = _ROOM_PARAM,
        total: Any = _TOTAL_PARAM,  # with runtime type checks, Beam sees only the state named here
        cursor: Any = _CURSOR_PARAM,
        alarm: Any = _ALARM_PARAM,
    ) -> None:
        _, (interval, sketch) = element
        due, taken, active = cursor.read() or (None, None, None)
        if taken is not None and interval <= taken:
            self._late.inc()
            interval = taken + 1
        Buffer(waiting, room).add(interval, sketch)
        if due is None or interval < due:
            cursor.write((interval, taken, active))
            alarm.set(self._grid.end_of(interval))

    @on_timer(_ALARM)  # type: ignore[untyped-decorator]
    def snapshot(
        self,
        key: Any = beam.DoFn.KeyParam,
        time: Any = beam.DoFn.TimestampParam,
        waiting: Any = _WAITING_PARAM,
        room: Any = _ROOM_PARAM,
        total: Any = _TOTAL_PARAM,
        cursor: Any = _CURSOR_PARAM,
        alarm: Any = _ALARM_PARAM,
    ) -> Iterator[Any]:
        now, _, active = cursor.read() or (None, None, None)
        if now is None or self._grid.end_of(now) != time:  # a runner fired a timer that had moved
            return
        buffer = Buffer(waiting, room)
        ahead = buffer.take()
        arrived = ahead.pop(now, [])
        buffer.put_back(ahead)
        sketches = added_up([*total.read(), *arrived])
        if arrived:
            active = now
            total.clear()
            for sketch in sketches:
                total.add(sketch.copy())  # the runner may cache the very object

        due = now + 1 if now - active < self._idle_snapshots else min(ahead, default=None)
        if due is not None:
            alarm.set(self._grid.end_of(due))
        if due is None and all(sketch == sketch.empty_like() for sketch in sketches):
            total.clear()
            cursor.clear()
        else:
            cursor.write((due, now, active))
        yield key, sketches


def added_up(sketches: Iterable[AnySketch]) -> list[AnySketch]:
    sums: list[AnySketch] = CollectFn().add_inputs([], sketches)
    return sums
