"""The stateful step of a stream: it follows the watermark, and takes one shard's snapshots.

A shard's timers run whether or not its keys are idle. So it knows which events are late even for
a key that it has forgotten, and its next timer holds the watermark back for its next snapshot.

A timer that fires only notes its time, and sets one more, which does the work. By then the other
ripe timers have fired. So a leap of the watermark is taken in one step, and a drain, which fires
the timer at the end of time too, is known for what it is before any snapshot is dated.
"""

import time
from collections.abc import Iterator

import apache_beam as beam
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import (
    BagRuntimeState,
    BagStateSpec,
    BaseTimer,
    ReadModifyWriteRuntimeState,
    ReadModifyWriteStateSpec,
    TimerSpec,
    on_timer,
)
from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.core.errors import InvalidParameterError
from beam_sketches.core.totals import templates_from_bytes
from beam_sketches.transforms.failures import counter
from beam_sketches.transforms.folding.blocks import Block
from beam_sketches.transforms.running.cursor import Cursor, ladder
from beam_sketches.transforms.running.ledger import Ledger, Snapshot
from beam_sketches.transforms.running.parcels import Kind, Packer, Parcel
from beam_sketches.transforms.running.schedule import BEGINNING, END_OF_TIME, TICK, Schedule

# Runners find state by these names when a job is updated, so they must not change. All timers are
# of one family, because only then do they come in order.
_BYTES = beam.coders.BytesCoder()
_CURSOR = beam.DoFn.StateParam(ReadModifyWriteStateSpec("shard", _BYTES))
_WAITING = beam.DoFn.StateParam(BagStateSpec("parcels", _BYTES))
_AWAKE = beam.DoFn.StateParam(BagStateSpec("awake", _BYTES))
_PAUSED = beam.DoFn.StateParam(BagStateSpec("paused", _BYTES))
_CLOCK = TimerSpec("clock", TimeDomain.WATERMARK)
_TIMERS = beam.DoFn.TimerParam(_CLOCK)
_WORK = "work"

# The first watermark passes both, which shows whether the runner leaps.
_PROBES = BEGINNING + 2 * TICK, BEGINNING + 3 * TICK
_LAGS = [8**power for power in range(7)]
_IDLE_STEPS = 64
_RESUME = "start a new job, with the old one's last snapshots as its initial="


def wall_clock() -> int:
    return int(time.time() * 1000) * TICK


class TakeSnapshots(beam.DoFn):
    """From ``(shard, parcel)`` to ``(key, sketches)``, stamped with the snapshot's time."""

    def __init__(self, packer: Packer, schedule: Schedule, shards: int) -> None:
        self._packer, self._schedule, self._shards = packer, schedule, shards
        self._late = counter("late_partials")

    def process(
        self,
        element: tuple[int, bytes],
        stored: ReadModifyWriteRuntimeState = _CURSOR,
        waiting: BagRuntimeState = _WAITING,
        awake: BagRuntimeState = _AWAKE,
        paused: BagRuntimeState = _PAUSED,
        timers: BaseTimer = _TIMERS,
    ) -> None:
        parcel = Parcel.from_bytes(element[1])
        self._check_shards(parcel.shards)
        ledger = self._open(stored, waiting, awake, paused)
        cursor = ledger.cursor
        if cursor.alarm is None:
            self._start_clock(cursor, timers)
        if parcel.kind == Kind.EVENTS:
            self._expect(parcel, cursor, timers)
        elif parcel.kind == Kind.OPENING:
            cursor.opened = True
            cursor.due = max(cursor.due, min(parcel.latest, wall_clock()) + 1)
        elif cursor.passed is not None:
            raise InvalidParameterError(
                "initial= came to a RunningSketch that has state already, and might count twice. "
                f"Restore the job without it, or {_RESUME}"
            )
        if parcel.block:
            ledger.add(element[1])
        stored.write(cursor.to_bytes())

    @on_timer(_CLOCK)  # type: ignore[untyped-decorator]
    def ring(
        self,
        moment: Timestamp = beam.DoFn.TimestampParam,
        tag: str = beam.DoFn.DynamicTimerTagParam,
        stored: ReadModifyWriteRuntimeState = _CURSOR,
        waiting: BagRuntimeState = _WAITING,
        awake: BagRuntimeState = _AWAKE,
        paused: BagRuntimeState = _PAUSED,
        timers: BaseTimer = _TIMERS,
    ) -> Iterator[object]:
        ledger = self._open(stored, waiting, awake, paused)
        cursor, now = ledger.cursor, moment.micros
        if cursor.alarm is None:  # the stream has ended
            return
        if not cursor.opened:
            raise InvalidParameterError(
                "RunningSketch was restored without its state, as from a drained job, from an "
                f"earlier release, or under another step name. To keep the totals, {_RESUME}. A "
                "new job on Flink fails so if it lacks --finish_bundle_before_checkpointing"
            )
        if now >= END_OF_TIME:
            yield from map(_stamped, self._close(ledger))
        elif tag != _WORK:
            if cursor.seen is None:
                timers.set(Timestamp(micros=min(now, cursor.alarm)), dynamic_timer_tag=_WORK)
            cursor.leaps = cursor.leaps or cursor.seen not in (None, now)
            cursor.seen = now if cursor.seen is None else max(cursor.seen, now)
        elif cursor.seen is not None:  # or else the runner fired it twice
            yield from map(_stamped, self._advance(ledger, cursor.seen, timers))
        stored.write(cursor.to_bytes())

    def _open(self, stored: ReadModifyWriteRuntimeState, *bags: BagRuntimeState) -> Ledger:
        """The shard's state, brought up to date with the job's template."""
        template = self._packer.stored_template
        data = stored.read()
        cursor = Cursor.from_bytes(data) if data else Cursor(self._shards, template)
        self._check_shards(cursor.shards)
        ledger = Ledger(self._packer, self._schedule, cursor, (bags[0], bags[1], bags[2]))
        if cursor.template != template:
            self._packer.check(templates_from_bytes(cursor.template))
            ledger.convert()
            cursor.template = template
        return ledger

    def _check_shards(self, shards: int) -> None:
        if shards != self._shards:
            raise InvalidParameterError(
                f"RunningSketch's state is in {shards} shards, and the job asks for "
                f"{self._shards}. Restore it with as many as before, or {_RESUME}"
            )

    def _start_clock(self, cursor: Cursor, timers: BaseTimer) -> None:
        """The first watermark is mostly a little behind the wall clock, so look there too."""
        now, every = wall_clock(), self._schedule.every
        recent = [self._schedule.after(now - lag * every) for lag in _LAGS if lag * every < now]
        for moment in (END_OF_TIME, *_PROBES, *recent):
            _set(timers, moment)
        cursor.alarm = _PROBES[0]

    def _expect(self, parcel: Parcel, cursor: Cursor, timers: BaseTimer) -> None:
        """Set a timer for the parcel's snapshot, so that a backlog needs no search for it."""
        cursor.first = parcel.latest if cursor.first is None else min(cursor.first, parcel.latest)
        due = self._schedule.after(max(parcel.latest, cursor.due - 1))
        if parcel.block and due > self._schedule.after(parcel.latest):
            self._late.inc(len(Block.from_bytes(parcel.block).keys))
        if due not in (cursor.alarm, cursor.scout):
            _set(timers, due)
            cursor.scout = due

    def _advance(self, ledger: Ledger, watermark: int, timers: BaseTimer) -> Iterator[Snapshot]:
        """Take the snapshots that are due, and set the timers for the next.

        A runner that does not leap would step through every interval of a gap, and would not show
        a drain until it had reached the end of time. There the wall clock bounds both.
        """
        cursor, every, now = ledger.cursor, self._schedule.every, wall_clock()
        until = watermark if cursor.leaps else min(watermark, now - TICK)
        yield from ledger.settle(until)
        cursor.seen, cursor.passed = None, max(until, cursor.passed or until)
        alarm = self._schedule.after(cursor.due - 1)
        if not cursor.leaps:
            recent = self._schedule.after(now - _IDLE_STEPS * every)
            alarm = max(alarm, min(ledger.next_snapshot, recent))
        standing = ladder(cursor.alarm or 0, cursor.stride) if cursor.stride else set()
        for rung in ladder(alarm, every) - standing:
            _set(timers, rung)
        cursor.alarm, cursor.stride = alarm, every

    def _close(self, ledger: Ledger) -> Iterator[Snapshot]:
        """The snapshots whose time has come, and one dated now for the keys with later events."""
        cursor = ledger.cursor
        closing = max(wall_clock(), (cursor.passed or 0) + TICK)
        yield from ledger.settle(closing - TICK, closing)
        cursor.passed, cursor.due = closing, max(cursor.due, closing + 1)
        cursor.alarm, cursor.stride, cursor.seen, cursor.scout = None, 0, None, None


def _set(timers: BaseTimer, moment: int) -> None:
    """A timer is named for its time, so none is ever moved, and setting one twice does no harm."""
    timers.set(Timestamp(micros=moment), dynamic_timer_tag=str(moment))


def _stamped(snapshot: Snapshot) -> TimestampedValue:
    key, moment, sketches = snapshot
    return TimestampedValue((key, sketches), Timestamp(micros=moment))
