"""What a fold holds between reading its elements and the end of the bundle."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Hashable
from itertools import count
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from beam_sketches.core import algebra
from beam_sketches.core.algebra import AnySketch, Batch
from beam_sketches.core.codecs.codec import packed
from beam_sketches.core.codecs.columns import Column
from beam_sketches.core.codecs.weights import INT64_MAX, INT64_MIN
from beam_sketches.core.jit import Ints
from beam_sketches.transforms.folding.labels import Labels
from beam_sketches.transforms.folding.lists import GroupLists

Items = TypeVar("Items")
Partial = TypeVar("Partial")

GROUP_BYTES = 160  # its entry in a dict, with a short key
_SLOT_BYTES = 400


class Parts(NamedTuple, Generic[Partial]):
    """Columns with an entry for each partial. Keys are canonical, and times in microseconds."""

    keys: list[Hashable]
    slots: list[Any]
    earliest: list[int]
    latest: list[int]
    partials: list[Partial]


class Holding(ABC, Generic[Items, Partial]):
    """Numbers the groups as they come, and notes their times. Subclasses keep their updates."""

    def __init__(self) -> None:
        number = count().__next__
        self._numbers: dict[Hashable, dict[Hashable, int]]  # by slot, then by key
        self._numbers = defaultdict(lambda: defaultdict(number))
        self._count = 0
        self._earliest = self._latest = np.empty(0, dtype=np.int64)

    def __len__(self) -> int:
        return self._count

    @abstractmethod
    def encode(self, *columns: Column) -> Items:
        """From a column for each field, the items as ``add`` takes them; or InvalidUpdateError."""

    def restored(self, column: Column) -> Column:
        """Undo what nulls did to a column: pandas turns the integers beside one into floats."""
        return column

    def checked_keys(self, keys: Labels) -> Labels:
        """The canonical keys that the rows are grouped by; or InvalidUpdateError."""
        return keys

    @property
    def nbytes(self) -> int:
        return GROUP_BYTES * len(self) + _SLOT_BYTES * len(self._numbers)

    @property
    def exempt(self) -> bool:
        """Whether this is a single group, which is allowed whatever the budget."""
        return len(self) <= 1

    def add(self, keys: Labels, slots: Labels, times: Ints, items: Items, weights: Ints) -> None:
        """Add some rows. ``times`` is empty if the elements' timestamps were not read.

        ``keys`` and ``slots`` must list no value that no row has, or it would become a group.
        """
        if slots.codes is None:
            codes, known = keys.codes, self._numbers[slots.values[0]]
            found = list(map(known.__getitem__, keys.values))
        else:
            codes, pairs = Labels.zipped([slots, keys])
            found = [self._numbers[slot][key] for slot, key in pairs]
        numbers = packed(found, "q")
        groups = int(numbers[0]) if codes is None or len(numbers) == 1 else numbers[codes]
        self._count = max(self._count, int(numbers.max()) + 1)
        if (more := len(self) - len(self._latest)) > 0:
            more += len(self)
            self._earliest = np.append(self._earliest, np.full(more, INT64_MAX))
            self._latest = np.append(self._latest, np.full(more, INT64_MIN))
        if len(times):
            each = np.full(len(times), groups) if isinstance(groups, int) else groups
            np.minimum.at(self._earliest, each, times)
            np.maximum.at(self._latest, each, times)
        self._add(groups, items, weights)

    @abstractmethod
    def _add(self, groups: Ints | int, items: Items, weights: Ints) -> None:
        """``groups`` has the group of each row, or is the one that all are in."""

    def shrink(self) -> None:
        """Take less memory, if that can be done."""

    @abstractmethod
    def _partials(self) -> tuple[list[int], list[Partial]]:
        """The group of each partial, and the partials. Every group has at least one."""

    def parts(self) -> Parts[Partial]:
        groups, partials = self._partials()
        keys = [key for numbers in self._numbers.values() for key in numbers]
        slots = [slot for slot, numbers in self._numbers.items() for _ in numbers]
        places = np.argsort([n for numbers in self._numbers.values() for n in numbers.values()])
        entries = places[groups].tolist()
        return Parts(
            list(map(keys.__getitem__, entries)),
            list(map(slots.__getitem__, entries)),
            self._earliest[groups].tolist(),
            self._latest[groups].tolist(),
            partials,
        )


AnyHolding = Holding[Any, Any]


class Updates(Holding[Batch, bytes]):
    """For one sketch of one field."""

    def __init__(self, template: AnySketch) -> None:
        super().__init__()
        self._codec, self._lists = algebra.codec_of(template), GroupLists(template)

    def encode(self, *columns: Column) -> Batch:
        batch: Batch = self._codec.encode(*columns)
        return batch

    def restored(self, column: Column) -> Column:
        return self._codec.restored(column)

    @property
    def nbytes(self) -> int:
        return super().nbytes + self._lists.nbytes

    def _add(self, groups: Ints | int, items: Batch, weights: Ints) -> None:
        self._lists.add(items, weights, groups, len(self))

    def shrink(self) -> None:
        self._lists.shrink(len(self))

    def _partials(self) -> tuple[list[int], list[bytes]]:
        each = self._lists.partials(len(self))
        groups = [group for group, partials in enumerate(each) for _ in partials]
        return groups, [partial for partials in each for partial in partials]
