"""A change of one primary key, in the form that every source is brought to."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from functools import partial
from math import isclose
from typing import Any, Final, Literal, NamedTuple, TypeAlias

from beam_sketches.core.fields import parsed
from beam_sketches.transforms.change_streams.rows import Gaps, Json, Row
from beam_sketches.transforms.change_streams.updates import Entry, Move

CREATE, READ, UPDATE, DELETE = "c", "r", "u", "d"
"""Debezium's operations. A read is a row of a snapshot."""
PUT, REMOVE, EXPIRE = "p", "x", "e"
"""Those of FromUpserts, which say nothing of what the key held before."""
ENDS_ROW = DELETE + REMOVE + EXPIRE

UNKNOWN: Final = False
"""In place of the entry of an old row that the record does not show."""

UNREPORTED, UNCOMPARED = 1, 2
"""The bits of ``Change.pending``: an error in it would be news, and so would a contradiction."""

Position: TypeAlias = Any
"""Any value that can be compared with the others of its source."""


class Change(NamedTuple):
    """Runners store these as plain tuples, so other fields need a new version of each state."""

    op: str
    position: Position
    """None only for a read of an incremental snapshot."""
    serial: int
    """Orders the changes at one position. If it is negative, the source gave no such order: it
    is then ``~n`` for the nth row of some statement, and ``sent`` decides."""
    time: int
    """When it takes effect, in microseconds."""
    entry: Entry
    key: object
    element: object = None
    """What a dead letter shows, if it was kept."""
    sent: int = 0
    """When the connector sent it, in microseconds by its own clock; 0 if that is not known."""
    happened: int = 0
    """When the database made it, in milliseconds; 0 if that is not known."""
    transaction: int = 0
    """0 if it is not known, which matches no other."""
    old: Entry | Literal[False] = UNKNOWN
    """The entry of the record's old row."""
    row: Row | None = None
    """The new row, or those of its columns that a later placeholder could stand for."""
    gaps: Gaps | None = None
    """None if ``entry`` is final. Otherwise the engine works that out from ``row``, which lacks
    these columns, or could not be read."""
    pending: int = 0
    database: str = ""
    before: Row | None = None
    """An update's old row, in a batch."""

    def shown(self) -> object:
        if self.element is not None:
            return self.element
        if self.op in (PUT, REMOVE):
            return {"key": self.key, "version": self.position}
        return {"op": self.op, "key": self.key, "after": self.row}


Fields = tuple[Any, ...]
"""All the fields of a Change as a plain tuple, which is quicker to make and to encode."""

FieldColumns = Sequence[Sequence[Any]]
"""Many changes, as a column for each field."""

TIME, ENTRY, OLD, GAPS = map(Change._fields.index, ("time", "entry", "old", "gaps"))

as_change = partial(tuple.__new__, Change)


def visible(log: Sequence[Change]) -> list[Change]:
    """The changes that are the newest from their time on, earliest first."""
    found: list[Change] = []
    for change in log:
        while found and found[-1].time >= change.time:
            found.pop()
        found.append(change)
    return found


def corrections(before: list[Change], after: list[Change]) -> list[Move]:
    """The moves that turn the output for some visible changes into that for others."""
    same, most = 0, min(len(before), len(after))
    while same < most and before[same] is after[same]:
        same += 1
    held = before[same - 1].entry if same else None
    undone = {time: (old, new) for time, old, new in moves_of(before[same:], held)}
    moves: list[Move] = []
    for time, old, new in moves_of(after[same:], held):
        was_old, was_new = undone.pop(time, (old, old))
        if was_old == old:
            moves.append((time, was_new, new))
        else:
            moves += (time, was_new, new), (time, old, was_old)
    return moves + [(time, new, old) for time, (old, new) in undone.items()]


def moves_of(shown: list[Change], held: Entry = None) -> Iterator[Move]:
    """The output for some visible changes."""
    for change in shown:
        yield change.time, held, change.entry
        held = change.entry


def leaves_row(change: Change | None) -> bool:
    """Whether the key has a row after the change. A delete that was refused leaves it one."""
    return change is not None and (change.op != DELETE or change.entry is not None)


def follows(held: Change | None, change: Change) -> bool:
    """Whether what the change says of the row before it is true of ``held``."""
    op, old = change.op, change.old
    if op == CREATE:
        return not leaves_row(held)
    if old is UNKNOWN:
        return op != DELETE or leaves_row(held)
    if held is None or not leaves_row(held):
        return False
    unread = held.gaps is not None and held.entry is None
    return old == held.entry or unread or alike(old, held.entry, respelled=held.op == READ)


def alike(first: Json, second: Json, *, respelled: bool = False) -> bool:
    """Equal, but that a NaN equals a NaN and a row may have gained or lost a column.

    ``respelled`` also allows for the ways in which MySQL's snapshots and its log write one value:
    a FLOAT to six digits, JSON with other spaces, and a timestamp with trailing zeros.
    """
    if first == second:
        return True
    if isinstance(first, tuple | list) and isinstance(second, tuple | list):
        pairs = zip(first, second, strict=False)
        return len(first) == len(second) and all(alike(*x, respelled=respelled) for x in pairs)
    if isinstance(first, dict) and isinstance(second, dict):
        shared = first.keys() & second.keys()
        return all(alike(first[name], second[name], respelled=respelled) for name in shared)
    if respelled and isinstance(first, str) and isinstance(second, str):
        return _meaning(first) == _meaning(second)
    if respelled and {type(first), type(second)} in ({float}, {float, int}):
        return isclose(first, second, rel_tol=1e-5) or repr(first) == repr(second)
    return repr(first) == repr(second)


def _meaning(text: str) -> object:
    try:
        return datetime.fromisoformat(text) if text.endswith("Z") else parsed(text)
    except ValueError:
        return text
