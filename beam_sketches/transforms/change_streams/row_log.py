"""What one row of a table holds, from its Debezium records in any order, with any repeats.

Changes from the log are ordered by their position. A snapshot's position says less: a transaction
that was open during it has a lower position, and yet is newer. The connector sends such a change
after the snapshot, so a snapshot replaces only changes that are both lower and were sent earlier.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

from beam_sketches.core.errors import InvalidUpdateError
from beam_sketches.transforms.change_streams.rows import Gaps, Row

SNAPSHOT, LOG = 0, 1


class Change(NamedTuple):
    """Runners store these as plain tuples, so the fields cannot change."""

    order: list[int | str]
    """``[SNAPSHOT, time of reading, *position]``, or ``[LOG, *position, is not a delete]``."""
    key: object
    time: int
    """When it takes effect, in microseconds."""
    op: str
    sent: int
    """When the connector first sent it, by its own clock."""
    transaction: object
    row: Row | None
    gaps: Gaps | None
    before: Row | None
    """An update's old row, in a batch."""
    element: object
    """What a dead letter shows, if it was kept."""

    def shown(self) -> object:
        if self.element is not None:
            return self.element
        return {"op": self.op, "key": self.key, "after": self.row}


Fields = tuple[Any, ...]
"""A Change as a plain tuple, which is quicker to make and to encode."""

as_change = partial(tuple.__new__, Change)
_order = itemgetter(0)

State = tuple[Row | None, Gaps | None, str | None]
"""The row after a change, its gaps, and why the change could not be applied."""

_SHIFTED = (
    "one transaction gave this key to a second row and then removed one of the two, as an UPDATE "
    "that shifts a DEFERRABLE primary key does; make the key NOT DEFERRABLE, or give key= another "
    "unique column"
)
_KEYLESS = (
    "a delete names a blank key that no row has, so the old row seems to lack the key; the "
    "table's REPLICA IDENTITY must include the columns of key="
)


def ambiguous() -> InvalidUpdateError:
    return InvalidUpdateError(
        "two different rows have the same key and the same position in the log; key= must name "
        "all the columns of the primary key"
    )


def in_order(changes: list[Change], rivals: list[Change]) -> list[Change]:
    """Oldest first, each once. A change that contradicts one in its place goes to ``rivals``."""
    if len(changes) == 1:
        return changes
    changes.sort(key=_order)
    last = changes[0]
    log = [last]
    for change in changes[1:]:
        if change.order != last.order:
            log.append(last := change)
        elif not _agree(last.row, change.row):
            rivals.append(change)
        elif change.time < last.time or change.sent < last.sent:
            time, sent = min(last.time, change.time), min(last.sent, change.sent)
            log[-1] = last = last._replace(time=time, sent=sent)
    if log[0].op != "r" or last.op == "r":
        return log
    reads = sum(change.op == "r" for change in log)
    place = len(log)
    for index in reversed(range(reads)):  # each moves up to the newest change that it replaces
        while place > index + 1 and not _replaces(log[index], log[place - 1]):
            place -= 1
        log.insert(place - 1, log.pop(index))
        place -= 1
    return log


def _agree(first: Row | None, second: Row | None) -> bool:
    if first == second or first is None or second is None:
        return True
    # A repeat can have gained a column, and a NaN equals nothing.
    return all(repr(first[name]) == repr(second[name]) for name in first.keys() & second.keys())


def _replaces(read: Change, change: Change) -> bool:
    position = read.order[2:]  # an incremental snapshot has none
    return read.sent > change.sent and (not position or position >= change.order[1:-1])


def states(log: Sequence[Change]) -> list[State]:
    """The state after each change of an ordered log."""
    found: list[State] = []
    held: Row | None = None
    held_gaps: Gaps | None = None
    doubling: Change | None = None  # a create of a key that was in use
    for change in log:
        op, row, gaps, problem = change.op, change.row, change.gaps, None
        if op == "d":
            if doubling is not None and doubling.transaction == change.transaction:
                row, gaps, problem = held, held_gaps, _SHIFTED
            elif held is None and _is_blank(change.key):
                problem = _KEYLESS
            doubling = None
        elif op == "c":
            doubling = None if held is None else change
        elif gaps and row is not None and held is not None:
            kept = {name: held[name] for name in _unchanged(change) if name in held}
            row, gaps = {**row, **kept}, {x: why for x, why in gaps.items() if x not in kept}
        found.append((row, gaps, problem))
        held, held_gaps = row, gaps
    return found


def own_state(log: Sequence[Change], index: int) -> State | None:
    """The state after one change, in the usual case that it does not rest on the others."""
    change = log[index]
    if change.op != "d":
        return None if change.gaps else (change.row, None, None)
    alone = not index or log[index - 1].transaction != change.transaction
    return (None, None, None) if alone and not _is_blank(change.key) else None


def _is_blank(key: object) -> bool:
    return not any(key) if isinstance(key, tuple | list) else not key


def _unchanged(change: Change) -> set[str]:
    return {name for name, why in (change.gaps or {}).items() if why is None}


def newest_over_time(log: Sequence[Change]) -> list[tuple[int, int]]:
    """``(time, index)`` of each change that is the newest from its time on, earliest first."""
    found: list[tuple[int, int]] = []
    for index, change in enumerate(log):
        while found and found[-1][0] >= change.time:
            found.pop()
        found.append((change.time, index))
    return found


def still_needed(log: Sequence[Change], newest: int) -> set[int]:
    """The changes up to ``newest`` that its state rests on, or that put a repeat in its place."""
    top = log[newest]

    def last(ops: str, before: int) -> list[int]:
        return [index for index in range(before) if log[index].op in ops][-1:]

    needed = {newest, *_suppliers(log, newest)}
    needed.update(last("d", newest))  # or the create after it could seem to double the key
    if top.op != "r":
        for create in last("c", newest + 1):
            if create and log[create].transaction == top.transaction:
                needed.update([create - 1, create])  # to recognize a shift of keys
        needed.update(last("r", newest))
    for index in list(needed):
        if log[index].op == "r":
            needed.update(last("cud", index))
    return needed


def _suppliers(log: Sequence[Change], newest: int) -> Iterator[int]:
    """The changes that hold the values for which an update has placeholders."""
    wanted = _unchanged(log[newest]) if log[newest].op == "u" else set()
    for index in reversed(range(newest)):
        if not wanted:
            return
        rest = wanted & _unchanged(log[index]) if log[index].op == "u" else set()
        if rest != wanted:
            yield index
        wanted = rest


def first_values(log: Sequence[Change]) -> Iterator[tuple[str, object]]:
    """What columns held that were added to a row, as the next update's old row shows."""
    last = log[0]
    for change in log:
        if change.before and last.row is not None and change.before.keys() != last.row.keys():
            for name in change.before.keys() - last.row.keys() - (last.gaps or {}).keys():
                yield name, change.before[name]
        last = change
