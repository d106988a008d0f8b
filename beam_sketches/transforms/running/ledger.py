"""The sketches of one shard's keys, in three bags of packed blocks.

Parcels wait in the first, which a runner appends to without reading. The totals of the keys that
still have snapshots are in the second, and those of paused keys in the third. Only one key at a
time is unpacked.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

from apache_beam.transforms.userstate import BagRuntimeState

from beam_sketches.core.totals import Term, total_for
from beam_sketches.transforms.folding.blocks import Entry
from beam_sketches.transforms.running.cursor import Cursor
from beam_sketches.transforms.running.parcels import Kind, Packer, Parcel
from beam_sketches.transforms.running.schedule import END_OF_TIME, Schedule

BUFFER_BYTES = 1 << 20

Snapshot = tuple[bytes, int, Sequence[Term]]
"""A key, a time and the key's total, which is one sketch unless counters overflow."""

_Arrivals = dict[bytes, dict[int, list[bytes]]]
_Totals = dict[bytes, tuple[int | None, list[bytes]]]


class Ledger:
    def __init__(
        self,
        packer: Packer,
        schedule: Schedule,
        cursor: Cursor,
        bags: tuple[BagRuntimeState, BagRuntimeState, BagRuntimeState],
    ) -> None:
        self._packer, self._schedule, self.cursor = packer, schedule, cursor
        self._waiting, self._awake, self._paused = bags
        self.next_snapshot = END_OF_TIME
        """After ``settle``: no key has a snapshot before this time, unless another event comes."""

    def add(self, parcel: bytes) -> None:
        """What waits is one sum for each key and snapshot, and as much again or BUFFER_BYTES."""
        self._waiting.add(parcel)
        self.cursor.added += len(parcel)
        if self.cursor.added > max(self.cursor.kept, BUFFER_BYTES):
            parcels = map(Parcel.from_bytes, self._waiting.read())
            self._keep_waiting(self._packer.compacted(parcels, self._schedule))

    def convert(self) -> None:
        """Bring the totals to the packer's template. Parcels are converted when they are read."""
        for bag in self._awake, self._paused:
            _replace(bag, self._packer.write(self._entries(bag)))

    def settle(self, until: int, closing: int | None = None) -> Iterator[Snapshot]:
        """Every snapshot up to ``until``. With ``closing``, all later events are in one then."""
        since, schedule = self.cursor.due, self._schedule
        if until < since and closing is None:
            self.next_snapshot = since
            return
        self.cursor.due = max(since, schedule.after(until))
        parcels = list(map(Parcel.from_bytes, self._waiting.read()))
        exact_from = _exact_times(parcels, schedule)
        arrivals = self._take(parcels, exact_from, since, until, closing)
        del parcels

        totals: _Totals = {}
        for key, time, partial in self._entries(self._awake):
            totals.setdefault(key, (time, []))[1].append(partial)
        if newcomers := arrivals.keys() - totals.keys():
            totals |= self._wake(newcomers)

        awake: list[Entry] = []
        paused: list[Entry] = []
        changed = bool(arrivals)
        for key, (active, partials) in totals.items():
            total, news = total_for(self._packer.template, partials), arrivals.pop(key, {})
            for time in schedule.replay(total, active, sorted(news.items()), since, until):
                if time in news or exact_from(time) == time:
                    yield key, time, total.sketches()
            if news or active is None:
                active, partials = max(news), total.partials()
            if schedule.pause(active) >= self.cursor.due:
                awake += [(key, active, partial) for partial in partials]
                self.next_snapshot = self.cursor.due
                continue
            changed = True
            if not total.is_empty():
                paused += [(key, active, partial) for partial in partials]
        if changed:
            _replace(self._awake, self._packer.write(awake))
        for block in self._packer.write(paused):
            self._paused.add(block)

    def _take(
        self,
        parcels: list[Parcel],
        exact_from: Callable[[int], int],
        since: int,
        until: int,
        closing: int | None,
    ) -> _Arrivals:
        """Open the parcels that are due, and leave the rest waiting."""
        arrivals: _Arrivals = defaultdict(lambda: defaultdict(list))
        later = []
        for parcel in parcels:
            latest = self.cursor.first if parcel.kind == Kind.INITIAL else parcel.latest
            latest = END_OF_TIME if latest is None else max(latest, since - 1)
            time = exact_from(self._schedule.after(latest))
            if time > until:
                if closing is None:
                    later.append(parcel)
                    self.next_snapshot = min(self.next_snapshot, time)
                    continue
                time = closing
            for key, _, partial in self._packer.read(parcel.block):
                arrivals[key][time].append(partial)
        if len(later) < len(parcels):
            self._keep_waiting(later)
        return arrivals

    def _keep_waiting(self, parcels: Iterable[Parcel]) -> None:
        self.cursor.kept = _replace(self._waiting, (parcel.to_bytes() for parcel in parcels))
        self.cursor.added = 0

    def _wake(self, keys: set[bytes]) -> _Totals:
        """Take these keys' totals, if they have any, from among the paused."""
        totals: _Totals = {key: (None, []) for key in keys}

        def others() -> Iterator[Entry]:
            for entry in self._entries(self._paused):
                if entry[0] in keys:
                    totals[entry[0]][1].append(entry[2])
                else:
                    yield entry

        blocks = list(self._packer.write(others()))
        if any(partials for _, partials in totals.values()):
            _replace(self._paused, blocks)
        return totals

    def _entries(self, bag: BagRuntimeState) -> Iterator[Entry]:
        for block in bag.read():
            yield from self._packer.read(block)


def _exact_times(parcels: Iterable[Parcel], schedule: Schedule) -> Callable[[int], int]:
    """A function from a snapshot's time to the first, from then on, that splits no parcel.

    A parcel that was packed for another ``every`` may hold events from both sides of a snapshot.
    That snapshot could not be exact, so it is left out.
    """
    spans = sorted({(x.start, x.latest) for x in parcels if schedule.after(x.start) <= x.latest})

    def exact_from(time: int) -> int:
        for start, latest in spans:
            if start < time <= latest:
                time = schedule.after(latest)
        return time

    return exact_from


def _replace(bag: BagRuntimeState, values: Iterable[bytes]) -> int:
    kept = list(values)  # they may be made from what the bag holds now
    bag.clear()
    for value in kept:
        bag.add(value)
    return sum(map(len, kept))
