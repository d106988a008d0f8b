"""The histories of a shard's keys.

Nearly every change simply follows the key's last one: it is higher in the log, no earlier in time,
and agrees about the old row. Such changes are handled together, as columns, with the outcome that
the engine would give. Any other change takes its key through the engine, and the key's history is
then written again.
"""

import heapq
import itertools
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from beam_sketches.transforms.change_streams import segments
from beam_sketches.transforms.change_streams.changes import (
    CREATE,
    DELETE,
    ENDS_ROW,
    ENTRY,
    EXPIRE,
    GAPS,
    OLD,
    PUT,
    READ,
    REMOVE,
    UNCOMPARED,
    UNKNOWN,
    UNREPORTED,
    UPDATE,
    Change,
    FieldColumns,
    Fields,
    as_change,
)
from beam_sketches.transforms.change_streams.clocks import BEGINNING, NEVER, SECOND
from beam_sketches.transforms.change_streams.history import Failure, History, Rules
from beam_sketches.transforms.change_streams.journal import (
    ENTRY_PARTS,
    FOLLOWS,
    INTRICATE,
    NO_CHANGE,
    REWRITTEN,
    VOID,
    Journal,
    columns_of,
)
from beam_sketches.transforms.change_streams.routing import Identity
from beam_sketches.transforms.change_streams.updates import Entry, Move

_SEGMENT_LINES = 1 << 15
_STORED = (
    *("op", "position", "serial", "time", "has_entry", *ENTRY_PARTS, "key", "sent"),
    *("happened", "transaction", "row", "origin", "rest"),
)


def _may_follow() -> NDArray[np.bool_]:
    """For each op, and each op after it, whether the two can need nothing of the engine."""
    table = np.zeros((128, 128), np.bool_)
    nothing, row = chr(NO_CHANGE), CREATE + READ + UPDATE
    upserts = nothing + PUT + REMOVE + EXPIRE
    after = {READ: nothing, CREATE: nothing + DELETE, UPDATE: row, DELETE: row}
    for op, earlier in (after | {PUT: upserts, REMOVE: upserts}).items():
        table[list(earlier.encode()), ord(op)] = True
    return table


_MAY_FOLLOW = _may_follow()


class ShardTable:
    """After ``add`` or ``settle``, take ``moves``, ``failures`` and a segment, then ``begin``."""

    def __init__(self, rules: Rules, stored: Iterable[bytes] = (), passed: int = BEGINNING) -> None:
        self._rules, self.passed = rules, passed
        self._journal = journal = Journal()
        for segment in stored:
            replaced, columns = segments.from_bytes(segment)
            for key in replaced:
                journal.remove(key)
            journal.append(columns)
        self.latest = int(journal["time"].max())
        self._waiting: dict[Identity, int] = {}
        """When the engine must next see a key."""
        self._agenda: list[tuple[int, int, Identity]] = []
        """The same as a heap, in which entries that are out of date remain."""
        self._tickets = itertools.count()
        for line in journal.lines_with_rest():
            key, rest = journal.fields(line, ("key", "rest"))
            self._wait(key, rest[0])
        self._next_expiry = self._expiring(BEGINNING)[1]
        self.begin()

    def adopt(self, rules: Rules) -> bool:
        """Take the rules of the step that uses it next, unless they differ in what was derived."""
        same, self._rules = rules.expire_after == self._rules.expire_after, rules
        return same

    def begin(self) -> None:
        """Drop what the caller has taken."""
        self.moves: list[Move] = []
        self.failures: list[Failure] = []
        self._replaced: list[Identity] = []
        self._first_new = self._journal.size

    def add(self, keys: Sequence[Identity], fields: FieldColumns) -> None:
        journal, start = self._journal, self._first_new
        columns = columns_of(keys, fields)
        journal.append(columns)
        self.latest = max(self.latest, int(columns["time"].max()))
        if (life := self._rules.expire_after) is not None:
            self._next_expiry = min(self._next_expiry, int(columns["time"].min()) + life)

        previous = journal["previous"][start:]
        held = journal.entries(previous)
        simple = self._follow_simply(start, fields, held)
        intricate = list(dict.fromkeys(keys[index] for index in np.flatnonzero(~simple).tolist()))
        histories = []
        for key in intricate:
            lines = journal.lines_of(key)
            histories.append(self._history(line for line in lines if line < start))
            new = [as_change([x[line - start] for x in fields]) for line in lines if line >= start]
            self.moves += histories[-1].add(new)
            journal.remove(key)
        self._move(start, journal["op"][start:] != VOID, fields[ENTRY], held)
        self._rewrite(intricate, histories)

    def _follow_simply(
        self, start: int, fields: FieldColumns, held: Sequence[object]
    ) -> NDArray[np.bool_]:
        """For each line from ``start`` on, whether it simply follows the one before it."""
        journal = self._journal
        op, time, position, origin = (journal[x] for x in ("op", "time", "position", "origin"))
        previous, count = journal["previous"][start:], journal.size - start
        if fields[GAPS].count(None) < count:
            origin[start:][[gaps is not None for gaps in fields[GAPS]]] = INTRICATE
        if position.dtype == object:
            origin[start:][[x is None for x in position[start:].tolist()]] = INTRICATE
        simple: NDArray[np.bool_] = _MAY_FOLLOW[op[previous], op[start:]]
        simple &= (origin[start:] != INTRICATE) & (origin[previous] != INTRICATE)
        simple &= time[start:] >= time[previous]
        later = np.flatnonzero(simple & (previous > 0))
        try:
            simple[later] = position[start + later] > position[previous[later]]
        except TypeError:  # the engine will find the one at fault
            simple[later] = False
        pairs = zip(fields[OLD], held, strict=True)
        simple[[i for i, (old, x) in enumerate(pairs) if old is not UNKNOWN and old != x]] = False
        return simple

    def _move(
        self, start: int, simple: NDArray[np.bool_], entries: Sequence[Entry], held: list[Entry]
    ) -> None:
        """Output the simple lines. Of a key's lines that have one time, only the last shows."""
        journal = self._journal
        time, previous = journal["time"], journal["previous"][start : start + len(simple)]
        times = time[start : start + len(simple)]
        hiding = np.flatnonzero(simple & (previous >= start) & (time[previous] == times))
        shown = simple.copy()
        shown[previous[hiding] - start] = False
        for index, hidden in zip(hiding.tolist(), (previous[hiding] - start).tolist(), strict=True):
            held[index] = held[hidden]
        self.moves += itertools.compress(
            zip(times.tolist(), held, entries, strict=True), shown.tolist()
        )

    def settle(self, watermark: int, expire_until: int) -> None:
        self.passed = max(self.passed, watermark)
        expiring, self._next_expiry = self._expiring(expire_until)
        keys = dict.fromkeys(expiring)
        while self._agenda and self._agenda[0][0] <= self.passed:
            due, _, key = heapq.heappop(self._agenda)
            if self._waiting.get(key) == due:
                del self._waiting[key]
                keys[key] = None
        histories = [self._history(self._journal.lines_of(key)) for key in keys]
        for key, history in zip(keys, histories, strict=True):
            self._journal.remove(key)
            self.moves += history.settle(watermark, expire_until)
        self._rewrite(list(keys), histories)

    def due(self) -> int:
        """When to call ``settle``, or NEVER."""
        while self._agenda and self._waiting.get(self._agenda[0][2]) != self._agenda[0][0]:
            heapq.heappop(self._agenda)
        all_forgotten = self.latest + (self._rules.forget_after or 0)
        ends = [time for time in (self.latest, all_forgotten) if time > self.passed]
        return min(self._next_expiry, self._agenda[0][0] if self._agenda else NEVER, *ends)

    def new_segment(self) -> bytes | None:
        """What the last ``add`` or ``settle`` changed, to append to the stored segments."""
        lines = self._first_new + np.flatnonzero(self._journal["op"][self._first_new :] != VOID)
        if not len(lines) and not self._replaced:
            return None
        return segments.to_bytes(self._replaced, self._journal.take(lines))

    def is_mostly_waste(self) -> bool:
        journal = self._journal
        if self._rules.forget_after is None and journal.size <= 2 * len(journal.newest) + 1:
            return False
        replacing = self._ends_history() & (journal["previous"] > 0)
        waste = np.count_nonzero(replacing) + np.count_nonzero(journal["op"] == VOID)
        return bool(2 * (waste + np.count_nonzero(self._forgotten())) >= journal.size)

    def compact(self) -> list[bytes]:
        """Drop the lines that are not needed, and return segments that replace all stored ones."""
        journal = self._journal
        needed = np.zeros(journal.size, np.bool_)
        ends, previous = self._ends_history(), journal["previous"]
        lines = np.fromiter(journal.newest.values(), np.int64, len(journal.newest))
        lines = lines[~self._forgotten()[lines]]
        while len(lines):
            needed[lines] = True
            lines = previous[lines[~ends[lines]]]
            lines = lines[lines > 0]
        journal["transaction"][ends] = 0
        lines, stored = np.flatnonzero(needed), []
        self._journal = Journal()
        for start in range(0, len(lines), _SEGMENT_LINES):
            columns = journal.take(lines[start : start + _SEGMENT_LINES])
            for name in ("key", "position", *ENTRY_PARTS):  # the odd one out may have gone
                if columns[name].dtype == object:
                    columns[name] = segments.typed(columns[name].tolist())
            self._journal.append(columns)
            stored.append(segments.to_bytes([], columns))
        return stored

    def _ends_history(self) -> NDArray[np.bool_]:
        """For each line, whether it makes those before it needless."""
        journal = self._journal
        ends: NDArray[np.bool_] = (journal["origin"] == FOLLOWS) & (journal["time"] <= self.passed)
        ends &= journal["op"] != VOID
        return ends

    def _forgotten(self) -> NDArray[np.bool_]:
        """For each line, whether its key may be forgotten if this is its last."""
        journal, delay = self._journal, self._rules.forget_after
        if delay is None or self.passed == BEGINNING:
            return np.zeros(journal.size, np.bool_)
        ended = np.isin(journal["op"], list(ENDS_ROW.encode()))
        ended &= (journal["origin"] != INTRICATE) & (journal["time"] <= self.passed - delay)
        return ended

    def _expiring(self, until: int) -> tuple[list[Identity], int]:
        """The keys with a row that expires by ``until``, and the time of the next expiry after."""
        journal, life = self._journal, self._rules.expire_after
        if life is None:
            return [], NEVER
        op, time = journal["op"], journal["time"]
        replaced_at, live = np.full(journal.size, NEVER), np.flatnonzero(op != VOID)
        replaced_at[journal["previous"][live]] = time[live]
        puts = np.flatnonzero(op == ord(PUT))
        puts = puts[time[puts] + life < replaced_at[puts]]
        ends = time[puts] + life
        keys: list[Identity] = journal["key"][puts[ends <= until]].tolist()
        return keys, int(ends[ends > until].min(initial=NEVER))

    def _history(self, lines: Iterable[int]) -> History:
        return History(self._rules, [self._change(line) for line in lines], self.passed)

    def _change(self, line: int) -> Change:
        fields = self._journal.fields(line, _STORED)
        op, position, serial, time, has_entry, group, value, key, sent, *others = fields
        happened, transaction, row, origin, rest = others
        old: Entry | Literal[False] = UNKNOWN
        element, gaps, pending, database = None, None, 0, ""
        if rest:
            _, key, element, old, gaps, pending, database = rest
        elif origin == FOLLOWS and time > self.passed and chr(op) in (CREATE, DELETE):
            pending = UNREPORTED | UNCOMPARED  # a change may yet come between it and the last
        entry = (group, value) if has_entry else None
        return Change(chr(op), position, serial, time, entry, key, element, sent, happened,
                      transaction, old, row, gaps, pending, database)  # fmt: skip

    def _rewrite(self, keys: list[Identity], histories: list[History]) -> None:
        """Append histories whose keys have been removed from the journal."""
        self._replaced += keys
        owners, changes, origins, rests = [], [], [], []
        for key, history in zip(keys, histories, strict=True):
            self.failures += history.failures
            plain = not history.changes or history.is_plain()
            due = history.due(tidy_every=SECOND, forgetting=not plain)  # or else compaction forgets
            self._wait(key, due)
            origin = REWRITTEN if plain else INTRICATE
            for change in history.changes:
                owners.append(key)
                changes.append(change)
                origins.append(origin)
                rests.append(_rest(change, due))
        if changes:
            columns = columns_of(owners, list(zip(*changes, strict=True)))
            extras = {"origin": np.array(origins, np.int8), "rest": segments.objects(rests)}
            self._journal.append(columns | extras)
            self.latest = max(self.latest, int(columns["time"].max()))

    def _wait(self, key: Identity, due: int) -> None:
        if due == NEVER:
            self._waiting.pop(key, None)
        elif self._waiting.get(key) != due:
            self._waiting[key] = due
            heapq.heappush(self._agenda, (due, next(self._tickets), key))


def _rest(change: Change, due: int) -> Fields | None:
    """The fields that have no column, and when the engine must next see the key; None if usual."""
    if due == NEVER and not change.pending and change.gaps is None and change.old is UNKNOWN:
        return None
    return due, change.key, change.element, change.old, change.gaps, change.pending, change.database
