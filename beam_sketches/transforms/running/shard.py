"""The stateful step of a stream: it follows the watermark, and takes one shard's snapshots.

A shard's timers run whether or not its keys are idle. So it knows which events are late even for
a key that it has forgotten, and its next timer holds the watermark back for its next snapshot.

A timer that fires only notes its time, and sets the *work timer*, which takes the snapshots. That
matters in a drain, which moves the watermark to infinity and so fires timers far in the future:

- Some runners fire all due timers before one that those have set. There a jump of the watermark is
  taken in one step, and the timer at the end of time shows a drain before any work is done.
- Others fire timers in order, any number at a time. There a drain looks like a watermark that
  keeps rising, until the end of time comes. So no snapshot is dated later than the wall clock.
"""

import dataclasses
from collections.abc import Iterator

import apache_beam as beam
from apache_beam.pvalue import TaggedOutput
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

from beam_sketches.core import totals
from beam_sketches.core.errors import IncompatibleSketchError, InvalidParameterError
from beam_sketches.transforms.failures import counter
from beam_sketches.transforms.folding.blocks import PartialBlock
from beam_sketches.transforms.hints import Element
from beam_sketches.transforms.running.admission import Admission
from beam_sketches.transforms.running.messages import Message, MessageType
from beam_sketches.transforms.running.packing import Packer
from beam_sketches.transforms.running.progress import ShardProgress, probe_times
from beam_sketches.transforms.running.schedule import (
    BEGINNING,
    END_OF_TIME,
    TICK,
    Schedule,
    wall_clock,
)
from beam_sketches.transforms.running.state import Bags, ShardState, Snapshot

# Runners find state by these names when a job is updated, so they must not change. All timers are
# of one family, because only then do they come in order.
_BYTES = beam.coders.BytesCoder()
_PROGRESS = beam.DoFn.StateParam(ReadModifyWriteStateSpec("shard", _BYTES))
_PENDING = beam.DoFn.StateParam(BagStateSpec("parcels", _BYTES))
_ACTIVE = beam.DoFn.StateParam(BagStateSpec("awake", _BYTES))
_PAUSED = beam.DoFn.StateParam(BagStateSpec("paused", _BYTES))
_CLOCK = TimerSpec("clock", TimeDomain.WATERMARK)
_TIMERS = beam.DoFn.TimerParam(_CLOCK)
_WORK = "work"

_FIRST_PROBES = BEGINNING + 2 * TICK, BEGINNING + 3 * TICK
"""The first watermark passes both, which shows whether the runner fires them together."""

_LAGS = [8**power for power in range(7)]
"""How many intervals behind the wall clock a new shard looks for the watermark."""

_IDLE_STEPS = 64
"""Where timers come in order, an idle shard skips ahead to so many intervals before now."""

_RESUME = "start a new job, with the old one's last snapshots as its initial="


@dataclasses.dataclass(frozen=True, kw_only=True)
class ShardSettings:
    packer: Packer
    schedule: Schedule
    shards: int
    admission: Admission
    has_initial: bool

    timers_in_rounds: bool
    """Whether a runner that fires some due timers together is known to fire them all together."""


class TakeSnapshots(beam.DoFn):
    """From ``(shard, message)`` to ``(key, sketches)``, stamped with the snapshot's time."""

    def __init__(self, settings: ShardSettings) -> None:
        self._settings, self._schedule = settings, settings.schedule
        self._late = counter("late_partials")

    def process(
        self,
        element: tuple[int, bytes],
        stored: ReadModifyWriteRuntimeState = _PROGRESS,
        pending: BagRuntimeState = _PENDING,
        active: BagRuntimeState = _ACTIVE,
        paused: BagRuntimeState = _PAUSED,
        timers: BaseTimer = _TIMERS,
    ) -> Iterator[Element]:
        shard, data = element
        message, admission = Message.from_bytes(data), self._settings.admission
        progress, bags = self._read_progress(stored), Bags(pending, active, paused)
        if self._is_spurious(progress):
            yield from self._remove(stored, bags)
            progress = self._read_progress(stored)
        state = self._open(progress, bags)
        if message.type != MessageType.EVENTS:
            self._take_start(message, state, timers)
        elif admission.is_ours(message):
            self._take_events(message, data, state, timers)
        else:
            taken, letters = admission.sort_out(message, shard)
            yield from letters
            if shard >= self._settings.shards:  # this job has no such shard, so it keeps no state
                return
            for part in taken:
                self._take_events(part, part.to_bytes(), state, timers)
        stored.write(progress.to_bytes())

    @on_timer(_CLOCK)  # type: ignore[untyped-decorator]
    def on_clock(
        self,
        moment: Timestamp = beam.DoFn.TimestampParam,
        tag: str = beam.DoFn.DynamicTimerTagParam,
        stored: ReadModifyWriteRuntimeState = _PROGRESS,
        pending: BagRuntimeState = _PENDING,
        active: BagRuntimeState = _ACTIVE,
        paused: BagRuntimeState = _PAUSED,
        timers: BaseTimer = _TIMERS,
    ) -> Iterator[Element]:
        progress, bags = self._read_progress(stored), Bags(pending, active, paused)
        if self._is_spurious(progress):
            yield from self._remove(stored, bags)
            return
        state, fired = self._open(progress, bags), moment.micros
        if progress.first_probe is None:  # the stream has ended
            return
        if not progress.opened:
            raise InvalidParameterError(
                "RunningSketch was restored without its state, as from a drained job, from an "
                f"earlier release, or under another step name. To keep the totals, {_RESUME}. A "
                "new job on Flink fails so if it lacks --finish_bundle_before_checkpointing"
            )
        if fired >= END_OF_TIME:
            yield from map(_stamped, self._close(state))
        elif tag != _WORK:
            if progress.latest_fired is None:
                # It is due at once, and holds the watermark back for the snapshots to come.
                work = Timestamp(micros=min(fired, progress.first_probe))
                timers.set(work, dynamic_timer_tag=_WORK)
                progress.latest_fired = fired
            progress.fires_together |= fired != progress.latest_fired
            progress.latest_fired = max(progress.latest_fired, fired)
        elif progress.latest_fired is not None:  # or else the runner fired the work timer twice
            yield from map(_stamped, self._advance(state, progress.latest_fired, timers))
        stored.write(progress.to_bytes())

    def _read_progress(self, stored: ReadModifyWriteRuntimeState) -> ShardProgress:
        if data := stored.read():
            return ShardProgress.from_bytes(data)
        return ShardProgress(self._settings.shards, self._settings.packer.stored_template)

    def _is_spurious(self, progress: ShardProgress) -> bool:
        """Whether the shard exists only because an update with more shards sent events to it."""
        return not progress.opened and progress.shards != self._settings.shards

    def _remove(self, stored: ReadModifyWriteRuntimeState, bags: Bags) -> Iterator[TaggedOutput]:
        """Make dead letters of all that a spurious shard holds. It has taken no snapshot."""
        for data in bags.pending.read():
            _, letters = self._settings.admission.sort_out(Message.from_bytes(data), None)
            yield from letters
        bags.pending.clear()
        stored.clear()

    def _open(self, progress: ShardProgress, bags: Bags) -> ShardState:
        """The shard's state, converted to the job's template. A wrong update fails here."""
        packer = self._settings.packer
        self._check_shards(progress.shards)
        state = ShardState(packer, self._schedule, progress, bags)
        if progress.template != packer.stored_template:
            old = totals.templates_from_bytes(progress.template)
            if problem := totals.obstacle(old, packer.template):
                raise IncompatibleSketchError(
                    f"RunningSketch's state was built with {totals.described(old)}, and does not "
                    f"convert to {totals.described(packer.template)}: {problem}. The state is "
                    "unchanged. Restore the job with the old template, or start a new one with a "
                    "backfill as its initial="
                )
            state.convert()
            progress.template = packer.stored_template
        return state

    def _check_shards(self, shards: int) -> None:
        if shards != self._settings.shards:
            raise InvalidParameterError(
                f"RunningSketch's state is in {shards} shards, and the job asks for "
                f"{self._settings.shards}. Restore it with as many as before, or {_RESUME}"
            )

    def _take_start(self, message: Message, state: ShardState, timers: BaseTimer) -> None:
        """Take a new job's opening, or some of its initial sketches."""
        progress = state.progress
        self._check_shards(message.shards)
        self._start_timers(progress, timers)
        if message.type == MessageType.OPENING:
            progress.opened = True
            if progress.watermark is None:
                progress.due = max(progress.due, min(message.latest, wall_clock()) + 1)
        elif progress.watermark is None:
            state.add(message.to_bytes())
        elif self._settings.has_initial:
            raise InvalidParameterError(
                "initial= came to a RunningSketch that has state already, and might count twice. "
                f"Restore the job without it, or {_RESUME}"
            )
        # Otherwise the job was restored without it, as told, and the message was still in flight.

    def _take_events(
        self, message: Message, data: bytes, state: ShardState, timers: BaseTimer
    ) -> None:
        """Keep the message, and set a timer for its snapshot, so that a backlog needs no search."""
        progress, latest = state.progress, message.latest
        self._start_timers(progress, timers)
        if progress.first_event is None or latest < progress.first_event:
            progress.first_event = latest
        due = self._schedule.after(max(latest, progress.due - 1))
        if due not in (progress.first_probe, progress.event_timer):
            _set(timers, due)
            progress.event_timer = due
        if message.block:
            if due > self._schedule.after(latest):
                self._late.inc(len(PartialBlock.from_bytes(message.block).keys))
            state.add(data)

    def _start_timers(self, progress: ShardProgress, timers: BaseTimer) -> None:
        """The first watermark is mostly a little behind the wall clock, so probe there too."""
        if progress.first_probe is not None:
            return
        now, every = wall_clock(), self._schedule.every
        recent = [self._schedule.after(now - lag * every) for lag in _LAGS if lag * every < now]
        for moment in (END_OF_TIME, *_FIRST_PROBES, *recent):
            _set(timers, moment)
        progress.first_probe = _FIRST_PROBES[0]

    def _advance(self, state: ShardState, watermark: int, timers: BaseTimer) -> Iterator[Snapshot]:
        """Take the snapshots that are due, and set the probes for the next."""
        progress, every, now = state.progress, self._schedule.every, wall_clock()
        in_rounds = self._settings.timers_in_rounds and progress.fires_together
        until = watermark if in_rounds else min(watermark, now - TICK)
        yield from state.take_snapshots(until)
        progress.latest_fired, progress.watermark = None, max(until, progress.watermark or until)
        first_probe = self._schedule.after(progress.due - 1)
        if not in_rounds:
            # The earliest probes always fire first, so the search would visit every interval.
            recent = self._schedule.after(now - _IDLE_STEPS * every)
            first_probe = max(first_probe, min(state.next_snapshot, recent))
        spacing = progress.probe_spacing
        already_set = probe_times(progress.first_probe or 0, spacing) if spacing else set()
        for moment in probe_times(first_probe, every) - already_set:
            _set(timers, moment)
        progress.first_probe, progress.probe_spacing = first_probe, every

    def _close(self, state: ShardState) -> Iterator[Snapshot]:
        """The snapshots whose time has come, and one dated now for the keys with later events."""
        progress = state.progress
        closing = max(wall_clock(), (progress.watermark or 0) + TICK)
        yield from state.take_snapshots(closing - TICK, closing)
        progress.watermark, progress.due = closing, max(progress.due, closing + 1)
        progress.first_probe, progress.probe_spacing = None, 0
        progress.latest_fired = progress.event_timer = None


def _set(timers: BaseTimer, moment: int) -> None:
    """A timer is named for its time, so none is ever moved, and setting one twice does no harm."""
    timers.set(Timestamp(micros=moment), dynamic_timer_tag=str(moment))


def _stamped(snapshot: Snapshot) -> TimestampedValue:
    key, moment, sketches = snapshot
    return TimestampedValue((key, sketches), Timestamp(micros=moment))
