"""What a fold holds between reading its elements and the end of the bundle."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Hashable, Iterator
from itertools import count
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from beam_sketches.core import algebra
from beam_sketches.core.algebra import AnySketch, Batch
from beam_sketches.core.codecs.codec import packed
from beam_sketches.core.codecs.columns import Column
from beam_sketches.core.codecs.weights import INT64_MAX, INT64_MIN
from beam_sketches.core.jit import Ints
from beam_sketches.core.key_batch import Keys
from beam_sketches.core.totals import Total, list_header, outgrown
from beam_sketches.core.update_lists import UpdateLists, picked
from beam_sketches.core.wire import records
from beam_sketches.transforms.folding.labels import Labels

Items = TypeVar("Items")
Partial = TypeVar("Partial")

GROUP_BYTES = 160  # its entry in a dict, with a short key
UPDATE_BYTES = 48  # its columns, besides the item
_SLOT_BYTES = 400
_RUN_BYTES = 1000
_UNJOINED = 1 << 16


class Parts(NamedTuple, Generic[Partial]):
    """Columns with a line for each partial. Times are in microseconds."""

    keys: list[Hashable]
    slots: list[Any]
    earliest: list[int]
    latest: list[int]
    partials: list[Partial]


class Holding(ABC, Generic[Items, Partial]):
    """Updates by *group*, which is a key and a slot. Groups are numbered as they come."""

    def __init__(self) -> None:
        number = count().__next__
        self._numbers: dict[Hashable, dict[Hashable, int]]  # by slot, then by key
        self._numbers = defaultdict(lambda: defaultdict(number))
        self._count = 0
        self._earliest = self._latest = np.empty(0, dtype=np.int64)

    def __len__(self) -> int:
        return self._count

    @abstractmethod
    def encode(self, column: Column) -> Items:
        """The items in the form that ``add`` takes, or InvalidUpdateError."""

    def restored(self, column: Column) -> Column:
        """Undo what its nulls did to a column of a DataFrame."""
        return column

    @property
    def nbytes(self) -> int:
        return GROUP_BYTES * len(self) + _SLOT_BYTES * len(self._numbers)

    @property
    def exempt(self) -> bool:
        """Whether this is a single sketch, which is allowed whatever the budget."""
        return len(self) <= 1

    def add(self, keys: Labels, slots: Labels, times: Ints, items: Items, weights: Ints) -> None:
        """Some row has each of the keys and slots. There may be no times."""
        if slots.codes is None:
            codes, known = keys.codes, self._numbers[slots.values[0]]
            found = list(map(known.__getitem__, keys.values))
        else:
            codes, pairs = Labels.zipped([slots, keys])
            found = [self._numbers[slot][key] for slot, key in pairs]
        numbers = packed(found, "q")
        owners = int(numbers[0]) if codes is None or len(numbers) == 1 else numbers[codes]
        self._count = max(self._count, int(numbers.max()) + 1)
        if (more := len(self) - len(self._latest)) > 0:
            more += len(self)
            self._earliest = np.append(self._earliest, np.full(more, INT64_MAX))
            self._latest = np.append(self._latest, np.full(more, INT64_MIN))
        if len(times):
            spread = np.full(len(times), owners) if isinstance(owners, int) else owners
            np.minimum.at(self._earliest, spread, times)
            np.maximum.at(self._latest, spread, times)
        self._add(owners, items, weights)

    @abstractmethod
    def _add(self, owners: Ints | int, items: Items, weights: Ints) -> None:
        """``owners`` is the group of each update, or of them all."""

    def shrink(self) -> None:
        """Take less memory, if that can be done."""

    @abstractmethod
    def _partials(self) -> tuple[list[int], list[Partial]]:
        """At least one partial for each group, and the groups that they are of."""

    def parts(self) -> Parts[Partial]:
        owners, partials = self._partials()
        keys = [key for numbers in self._numbers.values() for key in numbers]
        slots = [slot for slot, numbers in self._numbers.items() for _ in numbers]
        places = np.argsort([n for numbers in self._numbers.values() for n in numbers.values()])
        lines = places[owners].tolist()
        return Parts(
            list(map(keys.__getitem__, lines)),
            list(map(slots.__getitem__, lines)),
            self._earliest[owners].tolist(),
            self._latest[owners].tolist(),
            partials,
        )


AnyHolding = Holding[Any, Any]


class _Run(NamedTuple):
    items: Keys
    weights: Ints
    owners: Ints


class Updates(Holding[Batch, bytes]):
    """The lists of all groups in one set of columns, and counters for those that outgrow theirs."""

    def __init__(self, template: AnySketch) -> None:
        super().__init__()
        self._template = template
        self._runs: list[_Run] = []
        self._unjoined = self._listed_bytes = 0
        self._join_at = _UNJOINED
        self._counters: dict[int, Total] = {}

    def encode(self, column: Column) -> Batch:
        batch: Batch = algebra.codec_of(self._template).encode(column)
        return batch

    def restored(self, column: Column) -> Column:
        return algebra.codec_of(self._template).restored(column)

    @property
    def nbytes(self) -> int:
        return super().nbytes + self._listed_bytes + sum(x.nbytes for x in self._counters.values())

    def _add(self, owners: Ints | int, items: Batch, weights: Ints) -> None:
        if isinstance(owners, int):
            if owners in self._counters:
                self._counters[owners].add_batch(items, weights)
                return
            owners = np.full(len(weights), owners)
        # Copies, since the columns may be views that keep a whole table alive.
        self._keep(_Run(picked(algebra.as_strings(items), slice(None)), weights.copy(), owners))
        self._unjoined += len(weights) + _RUN_BYTES // UPDATE_BYTES
        if self._unjoined > self._join_at:
            self.shrink()

    def _keep(self, run: _Run) -> None:
        self._runs.append(run)
        self._listed_bytes += _RUN_BYTES + len(run.items.data) + UPDATE_BYTES * len(run.weights)

    def shrink(self) -> None:
        if self._unjoined:
            before, lists = self._listed_bytes, self._take_lists()
            self._keep(_Run(lists.items, lists.weights, lists.owners()))
            paid = 2 * self._listed_bytes < before
            self._join_at = max((2 if paid else 16) * len(lists.weights), _UNJOINED)

    def _take_lists(self) -> UpdateLists:
        """Join the runs, and move to counters the lists of the groups that have or need them."""
        runs, self._runs = self._runs, []
        self._unjoined = self._listed_bytes = 0
        items = Keys.of_lengths(
            np.concatenate([run.items.data for run in runs]),
            np.concatenate([run.items.lengths for run in runs]),
        )
        weights = np.concatenate([run.weights for run in runs])
        owners = np.concatenate([run.owners for run in runs])
        del runs
        lists = UpdateLists.net(items, weights, owners, len(self))
        for owner in outgrown(self._template, lists):
            self._counters.setdefault(owner, Total(self._template))
        sizes = lists.sizes()
        moved = [owner for owner in self._counters if sizes[owner]]
        for owner in moved:
            self._counters[owner].add_list(lists, owner)
        return lists.emptied(moved)

    def _partials(self) -> tuple[list[int], list[bytes]]:
        partials = records.write(self._take_lists(), list_header(self._template))
        owners = list(range(len(partials)))
        for owner, (partials[owner], *overflow) in self._spent_counters():
            owners += [owner] * len(overflow)
            partials += overflow
        return owners, partials

    def _spent_counters(self) -> Iterator[tuple[int, list[bytes]]]:
        while self._counters:
            owner, total = self._counters.popitem()
            yield owner, total.partials()
