"""The sketches of one shard's keys, in three of Beam's bags.

One bag has the pending messages, and a runner appends to it without reading it. The totals of the
active keys are in another, which each snapshot reads. Those of the paused keys are in the third,
which is read only when a key that is not active has an event. A total is stored as entries of
``(key, the last snapshot that had news, partial)``, and only one key's is unpacked at a time.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from apache_beam.transforms.userstate import BagRuntimeState

from beam_sketches.core.totals import Term, total_for
from beam_sketches.transforms.folding.blocks import BlockEntry
from beam_sketches.transforms.running.messages import Message, MessageType
from beam_sketches.transforms.running.packing import Packer
from beam_sketches.transforms.running.progress import ShardProgress
from beam_sketches.transforms.running.schedule import END_OF_TIME, Schedule

BUFFER_BYTES = 1 << 20

Snapshot = tuple[bytes, int, Sequence[Term]]
"""A key, a time and the key's total, which is one term unless counters overflow."""

_Arrivals = dict[bytes, dict[int, list[bytes]]]
"""For each key and snapshot, the partials that this snapshot is the first to hold."""

_Totals = dict[bytes, tuple[int | None, list[bytes]]]
"""For each key, its last snapshot that had news (None if it is not active), and its partials."""


class Bags(NamedTuple):
    pending: BagRuntimeState
    active: BagRuntimeState
    paused: BagRuntimeState


class ShardState:
    def __init__(
        self, packer: Packer, schedule: Schedule, progress: ShardProgress, bags: Bags
    ) -> None:
        self._packer, self._schedule, self.progress = packer, schedule, progress
        self._pending, self._active, self._paused = bags
        self.next_snapshot = END_OF_TIME
        """After ``take_snapshots``: no key has one before this time, unless another event comes."""

    def add(self, message: bytes) -> None:
        """Keep a message. Pending messages are added up whenever their size has doubled."""
        self._pending.add(message)
        self.progress.added_bytes += len(message)
        if self.progress.added_bytes > max(self.progress.compacted_bytes, BUFFER_BYTES):
            messages = map(Message.from_bytes, self._pending.read())
            self._keep_pending(self._packer.compacted(messages, self._schedule))

    def convert(self) -> None:
        """Bring the totals to the packer's template. Messages are converted when they are read."""
        for bag in self._active, self._paused:
            _replace(bag, self._packer.write(self._entries(bag)))

    def take_snapshots(self, until: int, closing: int | None = None) -> Iterator[Snapshot]:
        """Every snapshot up to ``until``. All later events go into one at ``closing``, if given."""
        since, schedule = self.progress.due, self._schedule
        if until < since and closing is None:
            self.next_snapshot = since
            return
        self.progress.due = max(since, schedule.after(until))
        messages = list(map(Message.from_bytes, self._pending.read()))
        exact_from = _exact_times(messages, schedule)
        arrivals = self._take_due(messages, exact_from, since, until, closing)
        del messages

        totals: _Totals = {}
        for key, time, partial in self._entries(self._active):
            totals.setdefault(key, (time, []))[1].append(partial)
        if inactive := arrivals.keys() - totals.keys():
            totals |= self._resume(inactive)

        active: list[BlockEntry] = []
        paused: list[BlockEntry] = []
        changed = bool(arrivals)
        for key, (last_news, partials) in totals.items():
            total, news = total_for(self._packer.template, partials), arrivals.pop(key, {})
            for time in schedule.replay(total, last_news, sorted(news.items()), since, until):
                if time in news or exact_from(time) == time:
                    yield key, time, total.sketches()
            if news or last_news is None:
                last_news, partials = max(news), total.partials()
            if schedule.pause(last_news) >= self.progress.due:
                active += [(key, last_news, partial) for partial in partials]
                self.next_snapshot = self.progress.due
                continue
            changed = True
            if not total.is_empty():  # a paused key that is empty is forgotten
                paused += [(key, last_news, partial) for partial in partials]
        if changed:
            _replace(self._active, self._packer.write(active))
        for block in self._packer.write(paused):
            self._paused.add(block)

    def _take_due(
        self,
        messages: list[Message],
        exact_from: Callable[[int], int],
        since: int,
        until: int,
        closing: int | None,
    ) -> _Arrivals:
        """Unpack the messages whose snapshot is due, and leave the rest pending."""
        arrivals: _Arrivals = defaultdict(lambda: defaultdict(list))
        later = []
        for message in messages:
            is_initial = message.type == MessageType.INITIAL
            latest = self.progress.first_event if is_initial else message.latest
            # A late message goes into the first snapshot that has not been taken.
            latest = END_OF_TIME if latest is None else max(latest, since - 1)
            time = exact_from(self._schedule.after(latest))
            if time > until:
                if closing is None:
                    later.append(message)
                    self.next_snapshot = min(self.next_snapshot, time)
                    continue
                time = closing
            for key, _, partial in self._packer.read(message.block):
                arrivals[key][time].append(partial)
        if len(later) < len(messages):
            self._keep_pending(later)
        return arrivals

    def _keep_pending(self, messages: Iterable[Message]) -> None:
        self.progress.compacted_bytes = _replace(self._pending, (x.to_bytes() for x in messages))
        self.progress.added_bytes = 0

    def _resume(self, keys: set[bytes]) -> _Totals:
        """Take these keys' totals, if they have any, out of the bag of paused keys."""
        totals: _Totals = {key: (None, []) for key in keys}

        def others() -> Iterator[BlockEntry]:
            for key, time, partial in self._entries(self._paused):
                if key in keys:
                    totals[key][1].append(partial)
                else:
                    yield key, time, partial

        blocks = list(self._packer.write(others()))
        if any(partials for _, partials in totals.values()):
            _replace(self._paused, blocks)
        return totals

    def _entries(self, bag: BagRuntimeState) -> Iterator[BlockEntry]:
        for block in bag.read():
            yield from self._packer.read(block)


def _exact_times(messages: Iterable[Message], schedule: Schedule) -> Callable[[int], int]:
    """A function from a snapshot's time to the first, from then on, that can be exact.

    A message that was packed before an update changed ``every`` may hold events from both sides of
    a snapshot. They cannot be told apart any more, so that snapshot is left out.
    """
    spans = sorted({(x.start, x.latest) for x in messages if schedule.after(x.start) <= x.latest})

    def exact_from(time: int) -> int:
        for start, latest in spans:
            if start < time <= latest:
                time = schedule.after(latest)
        return time

    return exact_from


def _replace(bag: BagRuntimeState, values: Iterable[bytes]) -> int:
    """Returns the bytes that the bag then holds."""
    kept = list(values)  # before the bag is cleared, as they may be read from it
    bag.clear()
    for value in kept:
        bag.add(value)
    return sum(map(len, kept))
