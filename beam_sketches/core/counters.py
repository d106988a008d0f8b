"""The state of a sketch: a vector of counters that starts sparse and never wraps."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from beam_sketches.core import field
from beam_sketches.core.codecs.weights import INT64_MAX, INT64_MIN, Weights
from beam_sketches.core.errors import CounterOverflowError
from beam_sketches.core.jit import Floats, Ints, Words, frozen
from beam_sketches.core.key_batch import Keys, as_strings
from beam_sketches.core.scheme import AnyScheme
from beam_sketches.core.update_lists import UpdateLists

T = TypeVar("T")

_PART_OVERHEAD = 128
_FEW_PARTS = 16


def most_listed(table_bytes: int) -> int:
    """A consolidated list becomes counters when it is larger than they can be when stored.

    That is 9 bytes a counter at worst, and a frame. A list counts its items' bytes and one more
    for each. Sketches, transforms and the store all go by this.
    """
    return table_bytes + table_bytes // 8 + 256


class Log(NamedTuple):
    """Updates that are not in a table yet, packed by the codec."""

    data: bytes
    lengths: bytes
    weights: bytes

    @property
    def nbytes(self) -> int:
        return len(self.data) + len(self.lengths) + len(self.weights)

    @classmethod
    def joined(cls, logs: Sequence["Log"]) -> "Log":
        return cls(*(b"".join(log[i] for log in logs) for i in range(3)))


class Entries(NamedTuple):
    """Non-zero counters that are not in a table yet, by rising position."""

    positions: Ints
    values: Ints

    @property
    def nbytes(self) -> int:
        return self.positions.nbytes + self.values.nbytes

    @classmethod
    def of(cls, table: Ints) -> "Entries":
        positions = np.flatnonzero(table != 0)
        return cls(positions, table[positions])


class Counters:
    """The vector is ``table``, if there is one, or else the sum of ``parts``.

    A pipeline may hold a great many sketches with a few updates each, so the table is allocated
    late. A list of updates can be answered exactly, so it is consolidated as it grows, and kept
    until ``most_listed``. Parts that are not all updates are kept until they take a quarter of the
    table's memory. A table may end early: the rest is zero. One long key can make it vast, so the
    parts may always take an eighth of the table that they need.

    ``bound`` is at least the magnitude of every integer counter and of the total. While it fits in
    64 bits nothing can wrap; past that, a change is made on a copy and checked. A scheme with a
    characteristic has no integers, so its bound stays 0.
    """

    __slots__ = ("bound", "decoded", "extent", "held", "parts", "room", "scheme", "table", "total")

    def __init__(self, scheme: AnyScheme) -> None:
        self.scheme = scheme
        self.table: Ints | None = None
        self.parts: list[Log | Entries] = []
        self.held = 0  # bytes in parts
        self.extent = 0  # the parts need at least so many counters
        self.room = 0  # a consolidated list may grow to so many bytes before it is looked at again
        self.total = 0
        self.bound = 0
        self.decoded: Any = None  # a decoder may keep its result here until the next change

    @classmethod
    def of(cls, scheme: AnyScheme, part: Log | Entries, total: int, bound: int) -> "Counters":
        counters = cls(scheme)
        counters._account(total, max(bound, abs(total)))
        if part.nbytes:
            counters._take([part], part.nbytes)
        return counters

    @property
    def nbytes(self) -> int:
        return self.held if self.table is None else self.table.nbytes

    def copy(self) -> "Counters":
        other = Counters(self.scheme)
        other.table = None if self.table is None else self.table.copy()
        other.parts, other.extent, other.room = self.parts.copy(), self.extent, self.room
        other.held, other.total, other.bound = self.held, self.total, self.bound
        return other

    def read(self) -> Ints:
        """At least the least extent of the vector, read-only. A sparse state stays sparse."""
        if self.table is None:
            return frozen(self._with_parts(self._zeros(), self.parts))
        return frozen(self.table)

    def searched(self, search: Callable[[Any, Ints], T]) -> T:
        """``search(scheme, table)``, which is kept until the next change."""
        result: T = self.decoded or search(self.scheme, self.read())
        # A table that is kept must not dwarf the parts.
        if self.table is not None or self.held > 2 * self.scheme.least_extent:
            self.decoded = result
        return result

    @property
    def listed(self) -> bool:
        """Whether ``entries`` needs no table, as after loading or adding up sparse sketches."""
        return self.table is None and all(isinstance(part, Entries) for part in self.parts)

    def entries(self) -> Entries:
        """The non-zero counters."""
        if not self.listed:
            return Entries.of(self.read())
        parts = [part for part in self.parts if isinstance(part, Entries)]
        positions = np.unique(np.concatenate([np.empty(0, np.int64), *(p for p, _ in parts)]))
        sums = np.zeros_like(positions)
        for part in parts:
            self._add_at(sums, np.searchsorted(positions, part.positions), part)
        return Entries(positions[sums != 0], sums[sums != 0])

    def log(self) -> Log | None:
        """The state as a list of updates, if it still is one."""
        logs = [part for part in self.parts if isinstance(part, Log)]
        return Log.joined(logs) if self.table is None and len(logs) == len(self.parts) else None

    def updates(self) -> UpdateLists | None:
        """``log`` as one list in columns."""
        if (log := self.log()) is None:
            return None
        items = as_strings(self.scheme.codec.unpack(log.data, log.lengths))
        weights = frozen(np.frombuffer(log.weights, dtype=np.int64))
        return UpdateLists(items, weights, frozen(np.array([0, len(weights)])))

    def shrink(self) -> None:
        """Allocate the table now, if the parts take more memory than it will."""
        if self.table is None and self.held > 8 * max(self.extent, self.scheme.least_extent):
            self._set_table(self._own_table())

    def add_batch(self, batch: Keys | Words, weights: Weights, *, bulk: bool = False) -> None:
        """``bulk`` is for a piece of a long input, which is not worth trying to keep as a list."""
        if modulus := self.scheme.characteristic:
            weights = Weights(frozen(weights.values % modulus), weights.total, 0)
        if self.bound + weights.magnitude > INT64_MAX:
            # The upper halves of the weights cannot wrap, and tell roughly what is added.
            upper = self._with_batch(self._zeros(), batch, frozen(weights.values >> 32))
            self._change_checked(
                lambda table: self._with_batch(table, batch, weights.values),
                upper[: self.scheme.integers].astype(np.float64) * float(1 << 32),
                weights.total,
            )
            return
        self.extent = max(self.extent, self.scheme.extent(batch))
        room = max(8 * self.scheme.least_extent, self.extent)
        too_long = bulk and self.held + 16 * len(batch) > room
        if self.table is None and not too_long and not self._outgrown(batch):
            log = Log(*self.scheme.codec.pack(batch), weights.values.tobytes())
            self._take([log], log.nbytes)
        else:
            self._set_table(self._with_batch(self._own_table(), batch, weights.values))
        self._account(weights.total, weights.magnitude)

    def add(self, other: "Counters", *, negate: bool = False) -> None:
        sign = -1 if negate else 1
        total, bound = sign * other.total, other.bound
        if self.bound + bound > INT64_MAX:
            source = other.read()
            self._change_checked(
                lambda table: self._with_table(table, source, negate),
                source[: self.scheme.integers].astype(np.float64) * sign,
                total,
            )
            return
        if other.table is None:
            parts = [self._negated(part) if negate else part for part in other.parts]
            self._take(parts, sum(part.nbytes for part in parts))
        else:
            self._set_table(self._with_table(self._own_table(), other.table, negate))
        self._account(total, bound)

    def _account(self, total: int, bound: int) -> None:
        self.total += total
        if modulus := self.scheme.characteristic:
            self.total %= modulus
        else:
            self.bound += bound
        self.decoded = None

    def _outgrown(self, batch: Keys | Words) -> bool:
        """Whether these items are too many for a list."""
        most, width = most_listed(8 * self.scheme.extent(batch)), getattr(batch, "longest", 8)
        if (width + 1) * len(batch) <= most:
            return False
        return not isinstance(batch, Keys) or int(batch.lengths.sum()) + len(batch) > most

    def _extent_of(self, part: Log | Entries) -> int:
        if isinstance(part, Entries):
            return int(part.positions[-1]) + 1
        return self.scheme.extent(self.scheme.codec.unpack(part.data, part.lengths))

    def _take(self, parts: list[Log | Entries], nbytes: int) -> None:
        if self.table is not None:
            self._set_table(self._with_parts(self.table, parts))
            return
        updates = all(isinstance(part, Log) for part in (*self.parts[:_FEW_PARTS], *parts))
        room = max((8 if updates else 2) * self.scheme.least_extent, self.room)
        held = self.held + nbytes + _PART_OVERHEAD * len(parts)
        if held > max(room, self.extent):
            self.extent = max(map(self._extent_of, [*self.parts, *parts]), default=0)
        if held <= max(room, self.extent):
            self.parts += parts
            self.held = held
            if updates and len(self.parts) > _FEW_PARTS and (log := self.log()):
                self.parts, self.held = [log], log.nbytes + _PART_OVERHEAD
        elif not (updates and self._consolidate([*self.parts, *parts])):
            self._set_table(self._with_parts(self._own_table(), parts))

    def _consolidate(self, parts: list[Log | Entries]) -> bool:
        """Make one list of the parts, and keep that as the state unless it is too long."""
        merged = Counters(self.scheme)
        merged.parts = parts
        if self.scheme.characteristic or (updates := merged.updates()) is None:
            return False
        net, codec = updates.consolidated(), self.scheme.codec
        batch = codec.unpack(net.items.data.tobytes(), net.items.lengths.astype("<u2").tobytes())
        if self._outgrown(batch):
            return False
        log = Log(*codec.pack(batch), net.weights.tobytes())
        self.parts, self.held = [log], log.nbytes + _PART_OVERHEAD
        # A list whose items seldom repeat may grow to twice the table before it is tried again.
        repeats = 8 * len(net.weights) < 7 * len(updates.weights)
        self.room = max(self.held + self.held // 4, 0 if repeats else 16 * self.scheme.least_extent)
        return True

    def _change_checked(self, change: Callable[[Ints], Ints], rough: Floats, total: int) -> None:
        before = self.read()
        table = change(before.copy())
        after = table[: self.scheme.integers]
        # Floats are off by far less than 2**62 here, and a wrapped counter by 2**64 or more.
        gap = after.astype(np.float64)
        gap[: len(before)] -= before[: len(after)]
        gap[: len(rough)] -= rough
        total += self.total
        if not INT64_MIN <= total <= INT64_MAX or np.abs(gap).max(initial=0) > 2.0**62:
            raise CounterOverflowError(
                "a sum of weights would not fit in 64 signed bits; use a coarser unit of weight"
            )
        self._set_table(table)
        self.total, self.decoded = total, None
        self.bound = max(int(after.max(initial=0)), -int(after.min(initial=0)), abs(total))

    def _zeros(self) -> Ints:
        return np.zeros(self.scheme.least_extent, dtype=np.int64)

    def _own_table(self) -> Ints:
        return self._with_parts(self._zeros(), self.parts) if self.table is None else self.table

    def _set_table(self, table: Ints) -> None:
        self.table, self.parts, self.held, self.room = table, [], 0, 0

    # Each _with_ method adds to the table that it is given and returns it, or a longer copy.

    def _with_batch(self, table: Ints, batch: object, weights: Ints) -> Ints:
        table = extended(table, self.scheme.extent(batch))
        self.scheme.add(table, batch, weights)
        return table

    def _with_table(self, table: Ints, source: Ints, negate: bool) -> Ints:
        table = extended(table, len(source))
        self._add_values(table[: len(source)], source, self.scheme.integers, negate)
        return table

    def _with_parts(self, table: Ints, parts: Sequence[Log | Entries]) -> Ints:
        if logs := [part for part in parts if isinstance(part, Log)]:
            log = Log.joined(logs)
            batch = self.scheme.codec.unpack(log.data, log.lengths)
            table = self._with_batch(table, batch, frozen(np.frombuffer(log.weights, np.int64)))
        for part in parts:
            if isinstance(part, Entries):
                table = extended(table, int(part.positions[-1]) + 1)
                self._add_at(table, part.positions, part)
        return table

    def _add_at(self, target: Ints, places: Ints, part: Entries) -> None:
        values = target[places]
        self._add_values(values, part.values, self._integers_in(part), False)
        target[places] = values

    def _integers_in(self, part: Entries) -> int:
        return int(np.searchsorted(part.positions, self.scheme.integers))

    def _negated(self, part: Log | Entries) -> Log | Entries:
        if isinstance(part, Log):
            return part._replace(weights=(-np.frombuffer(part.weights, np.int64)).tobytes())
        values = np.zeros_like(part.values)
        self._add_values(values, part.values, self._integers_in(part), True)
        return Entries(part.positions, values)

    def _add_values(self, target: Ints, source: Ints, integers: int, negate: bool) -> None:
        if modulus := self.scheme.characteristic:
            target += -source if negate else source - modulus
            target += (target >> 63) & modulus
            return
        head = target[:integers]
        (np.subtract if negate else np.add)(head, source[:integers], out=head)
        if integers < len(source):
            residues = frozen(source[integers:].view(np.uint64))
            field.add_into(target[integers:].view(np.uint64), residues, negate)


def extended(table: Ints, size: int) -> Ints:
    """The table itself if it has ``size`` counters or more, else a copy padded with zeros."""
    if len(table) >= size:
        return table
    longer = np.zeros(size, dtype=np.int64)
    longer[: len(table)] = table
    return longer
