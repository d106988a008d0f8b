"""The updates of all the groups of a bundle, for one template."""

from typing import NamedTuple

import numpy as np

from beam_sketches.core import algebra
from beam_sketches.core.algebra import AnySketch, Batch
from beam_sketches.core.jit import Ints, frozen
from beam_sketches.core.key_batch import Keys
from beam_sketches.core.totals import Total, list_header, outgrown
from beam_sketches.core.update_lists import UpdateLists, picked
from beam_sketches.core.wire import records

UPDATE_BYTES = 48  # an update's columns, besides the item, while they are being consolidated
_CHUNK_BYTES = 1000  # the Python objects of a chunk
_CONSOLIDATE_AT = 1 << 16
_NO_LISTS = UpdateLists(
    Keys.of_strings([]), frozen(np.zeros(0, np.int64)), frozen(np.zeros(1, np.int64))
)


class _Chunk(NamedTuple):
    items: Keys
    weights: Ints
    groups: Ints


class GroupLists:
    """Small groups share one set of columns. A large group moves to a Total of its own.

    Groups are numbered from 0, and the methods are told how many there are so far.
    """

    def __init__(self, template: AnySketch) -> None:
        self._template = template
        self._consolidated = _NO_LISTS
        self._chunks: list[_Chunk] = []  # what has come since
        self._new_updates = self._chunk_bytes = 0
        self._consolidate_at = _CONSOLIDATE_AT
        self._large: dict[int, Total] = {}

    @property
    def nbytes(self) -> int:
        return self._chunk_bytes + sum(total.nbytes for total in self._large.values())

    def add(self, items: Batch, weights: Ints, groups: Ints | int, count: int) -> None:
        """``groups`` has the group of each update, or is the one that all are in."""
        if isinstance(groups, int):
            if groups in self._large:
                self._large[groups].add_batch(items, weights)
                return
            groups = np.full(len(weights), groups)
        # Copies, since the columns may be views that keep a whole table alive.
        chunk = _Chunk(picked(algebra.as_strings(items), slice(None)), weights.copy(), groups)
        self._chunks.append(chunk)
        self._chunk_bytes += _size(chunk)
        self._new_updates += len(weights) + _CHUNK_BYTES // UPDATE_BYTES
        if self._new_updates > self._consolidate_at:
            self._consolidate(count, tight=False)

    def shrink(self, count: int) -> None:
        """Take less memory: no group may take more than its counters would."""
        self._consolidate(count, tight=True)
        for total in self._large.values():
            total.shrink()

    def partials(self, count: int) -> list[list[bytes]]:
        """For each group, one partial; or several if its weights overflow. This empties it."""
        lists = records.write(self._take_lists(count, tight=False), list_header(self._template))
        partials = [[partial] for partial in lists]
        while self._large:
            group, total = self._large.popitem()
            partials[group] = total.partials()
        return partials

    def _consolidate(self, count: int, *, tight: bool) -> None:
        before, lists = self._chunk_bytes, self._take_lists(count, tight=tight)
        self._consolidated, self._chunk_bytes = lists, _size(lists)
        # Where items seldom repeat, consolidating saves little, so it is done less often.
        halved = 2 * self._chunk_bytes < before
        self._consolidate_at = max((2 if halved else 16) * len(lists.weights), _CONSOLIDATE_AT)

    def _take_lists(self, count: int, *, tight: bool) -> UpdateLists:
        """The consolidated lists of the small groups. The others' updates go to their totals."""
        lists = self._net(count)
        self._consolidated, self._new_updates, self._chunk_bytes = _NO_LISTS, 0, 0
        sizes, large = lists.sizes(), outgrown(self._template, lists)
        if tight:  # a total keeps a list in a third of the memory that it takes here
            most = algebra.least_table_bytes(self._template) // UPDATE_BYTES
            large += np.flatnonzero(sizes > most).tolist()
        for group in large:
            self._large.setdefault(group, Total(self._template))
        moved = [group for group in self._large if sizes[group]]
        for group in moved:
            self._large[group].add_list(lists, group)
        return lists.emptied(moved)

    def _net(self, count: int) -> UpdateLists:
        old = self._consolidated
        if not self._chunks and len(old) == count:
            return old
        chunks, self._chunks = [_Chunk(old.items, old.weights, old.owners()), *self._chunks], []
        data = np.concatenate([chunk.items.data for chunk in chunks])
        weights = np.concatenate([chunk.weights for chunk in chunks])
        longest = max(chunk.items.longest for chunk in chunks)
        if longest and len(data) == longest * len(weights):
            items = Keys.of_width(data, longest)
        else:
            items = Keys.of_lengths(data, np.concatenate([x.items.lengths for x in chunks]))
        groups = np.concatenate([chunk.groups for chunk in chunks])
        del chunks
        return UpdateLists.net(items, weights, groups, count)


def _size(updates: _Chunk | UpdateLists) -> int:
    return _CHUNK_BYTES + len(updates.items.data) + UPDATE_BYTES * len(updates.weights)
