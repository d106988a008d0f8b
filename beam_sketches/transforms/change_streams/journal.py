"""The changes of many keys as columns that only grow, each linked to the one before it.

A *line* is the index of a change in the columns. Line 0 stands for "no change yet".
"""

from collections.abc import Iterator, Sequence

import numpy as np

from beam_sketches.core.jit import Ints
from beam_sketches.transforms.change_streams.changes import FieldColumns, Fields
from beam_sketches.transforms.change_streams.clocks import BEGINNING
from beam_sketches.transforms.change_streams.routing import Identity
from beam_sketches.transforms.change_streams.segments import (
    Array,
    ArraysByName,
    integers,
    objects,
    typed,
)
from beam_sketches.transforms.change_streams.updates import Entry

VOID, NO_CHANGE = 0, ord("n")
"""In the column "op", beside the codes of the ops' letters."""

FOLLOWS, REWRITTEN, INTRICATE = 0, 1, 2
"""In the column "origin". The first says that once the change is settled, no earlier one is needed.
The engine wrote the others, and the last says that the key's next change needs the engine too."""

ENTRY_PARTS = ("group", "value")
"""In a segment these have only the lines with an entry, so that no filler spoils their type."""

_FIXED = {"op": np.int8, "origin": np.int8, "has_entry": np.bool_}
_NUMBERS = ("serial", "time", "sent", "happened", "transaction")
_ANY_TYPE = ("key", "position", "row", "rest", *ENTRY_PARTS)


def columns_of(keys: Sequence[Identity], fields: FieldColumns) -> ArraysByName:
    """The column "rest" is left empty."""
    ops, positions, serials, times, entries, _, _, sent, happened, transactions, _, rows, *_ = (
        fields
    )
    present = [entry for entry in entries if entry is not None]
    return {
        "key": typed(keys),
        "op": np.frombuffer("".join(ops).encode(), np.int8),
        "origin": np.full(len(keys), FOLLOWS, np.int8),
        "position": typed(positions),
        "serial": integers(serials),
        "time": integers(times),
        "sent": integers(sent),
        "happened": integers(happened),
        "transaction": integers(transactions),
        "has_entry": np.frombuffer(bytes([entry is not None for entry in entries]), np.bool_),
        "group": typed([entry[0] for entry in present]),
        "value": typed([entry[1] for entry in present]),
        "row": objects(rows),
        "rest": np.empty(len(keys), object),
    }


class Journal:
    def __init__(self) -> None:
        self.size = 1
        self.newest: dict[Identity, int] = {}
        """The last line of each key."""
        types = _FIXED | dict.fromkeys((*_NUMBERS, *_ANY_TYPE, "previous"), np.int64)
        self._columns: ArraysByName = {name: np.zeros(1, kind) for name, kind in types.items()}
        self._columns["op"][0], self._columns["time"][0] = NO_CHANGE, BEGINNING
        self._untyped = set(_ANY_TYPE)

    def __getitem__(self, name: str) -> Array:
        """A view, which the next ``append`` may leave behind."""
        return self._columns[name][: self.size]

    def append(self, columns: ArraysByName) -> None:
        start, end = self.size, self.size + len(columns["key"])
        if end > len(self._columns["op"]):
            for name, column in self._columns.items():
                self._columns[name] = np.zeros(end + end // 4 + 16, column.dtype)
                self._columns[name][:start] = column[:start]
        self.size = end
        with_entry = start + np.flatnonzero(columns["has_entry"])
        for name, column in columns.items():
            if len(column):
                held = self._able_to_hold(name, column)
                held[with_entry if name in ENTRY_PARTS else slice(start, end)] = column
        newest, previous = self.newest, []
        for line, key in enumerate(columns["key"].tolist(), start):
            previous.append(newest.get(key, 0))
            newest[key] = line
        self._columns["previous"][start:end] = integers(previous)

    def _able_to_hold(self, name: str, column: Array) -> Array:
        held = self._columns[name]
        if name in self._untyped:
            self._untyped.remove(name)
            held = self._columns[name] = np.zeros(len(held), column.dtype)
        elif held.dtype != column.dtype and held.dtype != object and name not in _FIXED:
            held = self._columns[name] = held.astype(object)
        return held

    def take(self, lines: Ints) -> ArraysByName:
        """Columns for a segment, or for another journal."""
        with_entry = lines[self._columns["has_entry"][lines]]
        return {
            name: column[with_entry if name in ENTRY_PARTS else lines]
            for name, column in self._columns.items()
            if name != "previous"
        }

    def entries(self, lines: Ints) -> list[Entry]:
        has_entry, groups, values = (
            self._columns[name][lines].tolist() for name in ("has_entry", *ENTRY_PARTS)
        )
        parts = zip(has_entry, groups, values, strict=True)
        return [(group, value) if has else None for has, group, value in parts]

    def lines_of(self, key: Identity) -> list[int]:
        """Oldest first."""
        lines, line, previous = [], self.newest.get(key, 0), self._columns["previous"]
        while line:
            lines.append(line)
            line = previous.item(line)
        return lines[::-1]

    def remove(self, key: Identity) -> None:
        ops = self._columns["op"]
        for line in self.lines_of(key):
            ops[line] = VOID
        self.newest.pop(key, None)

    def fields(self, line: int, names: Sequence[str]) -> Fields:
        return tuple([self._columns[name].item(line) for name in names])

    def lines_with_rest(self) -> Iterator[int]:
        lines = np.flatnonzero((self["origin"] != FOLLOWS) & (self["op"] != VOID))
        rests = self["rest"][lines].tolist()
        return (line for line, rest in zip(lines.tolist(), rests, strict=True) if rest)
