"""Many lists of updates in one set of columns, with each item as its bytes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from beam_sketches.core.hashing import mix
from beam_sketches.core.jit import Bytes, Ints, Words, frozen, helper, i64, kernel, load_word, u64
from beam_sketches.core.key_batch import Keys, fingerprints

_WORD = 8
_MANY = 1 << 12
_REPEAT_BITS = 14  # of a slot's number in a table that stays in cache


@dataclass(frozen=True, slots=True)
class UpdateLists:
    """List ``i`` is the items and weights from ``bounds[i]`` up to ``bounds[i + 1]``."""

    items: Keys
    weights: Ints
    bounds: Ints

    @classmethod
    def net(cls, items: Keys, weights: Ints, owners: Ints, count: int) -> "UpdateLists":
        """Update ``i`` goes to list ``owners[i]``. The lists come out *consolidated*:
        the weights of equal items are added up, and items with a net weight of 0 are left out.

        An item is listed more than once only if its weights add up to more than 64 bits.
        """
        if len(owners) >= _MANY and (fewer := _without_repeats(items, weights, owners)):
            items, weights, owners = fewer
        sizes = np.bincount(owners, minlength=count)
        bounds = np.zeros(count + 1, dtype=np.int64)
        sizes.cumsum(out=bounds[1:])
        order, sums = np.empty((2, len(owners)), dtype=np.int64)
        slots = np.empty(4 * int(sizes.max(initial=0)) + 2, dtype=np.int64)
        strings = items.data, items.starts, items.ends
        if items.longest == _WORD:  # as all values and most keys are
            words, cursors = order.view(np.uint64), bounds[:-1].copy()
            if _group_words(*strings, frozen(weights), frozen(owners), cursors, words, sums):
                kept = _consolidate_words(words, sums, bounds, slots)
                net = Keys.of_width(words[:kept].copy().view(np.uint8), _WORD)
                return cls(net, frozen(sums[:kept].copy()), frozen(bounds))
        _sort_by_owner(frozen(owners), bounds[:-1].copy(), order)
        kept = _consolidate(
            *strings, fingerprints(items, 0), frozen(weights), order, sums, bounds, slots
        )
        return cls(picked(items, order[:kept]), frozen(sums[:kept].copy()), frozen(bounds))

    def consolidated(self) -> "UpdateLists":
        return self.net(self.items, self.weights, self.owners(), len(self))

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def owners(self) -> Ints:
        """The list that each update is in."""
        return np.repeat(np.arange(len(self)), self.sizes())

    def sizes(self) -> Ints:
        return self.bounds[1:] - self.bounds[:-1]

    def sums(self, values: Ints) -> Ints:
        """Of one value for each update, the sum for each list."""
        running = np.zeros(len(values) + 1, dtype=np.int64)
        values.cumsum(out=running[1:])
        return running[self.bounds[1:]] - running[self.bounds[:-1]]

    def in_order_of(self, values: Words) -> Ints:
        """The positions of the updates, list by list, and within a list by rising value."""
        order = values.argsort()
        if len(self) == 1:
            return order
        regrouped = np.empty_like(order)
        _sort_by_owner(frozen(self.owners()[order]), self.bounds[:-1].copy(), regrouped)
        return order[regrouped]

    def one(self, index: int) -> tuple[Keys, Ints]:
        span = slice(self.bounds[index], self.bounds[index + 1])
        return picked(self.items, span), self.weights[span]

    def emptied(self, indices: Sequence[int] | Ints) -> "UpdateLists":
        """The same lists, with nothing left in some."""
        if not len(indices):
            return self
        stays = np.ones(len(self), dtype=bool)
        stays[indices] = False
        kept = np.flatnonzero(np.repeat(stays, self.sizes()))
        bounds = np.concatenate([[0], np.cumsum(self.sizes() * stays)])
        return UpdateLists(picked(self.items, kept), frozen(self.weights[kept]), frozen(bounds))


def picked(items: Keys, which: Ints | slice) -> Keys:
    """Some of the items, in a buffer of their own."""
    starts = frozen(items.starts[which])
    if items.longest == _WORD:  # as all values and most keys are
        words = np.empty(len(starts), dtype=np.uint64)
        ends = frozen(items.ends[which])
        if _gather_words(items.data, starts, ends, words):
            return Keys.of_width(words.view(np.uint8), _WORD)
    return Keys.joined([Keys(items.data, starts, frozen(items.ends[which]), items.longest)])


def _without_repeats(items: Keys, weights: Ints, owners: Ints) -> tuple[Keys, Ints, Ints] | None:
    """A first, quick pass for words that mostly repeat. It keeps the order of first occurrence."""
    if items.longest != _WORD:
        return None
    slots = np.zeros(1 << _REPEAT_BITS, dtype=np.int16)
    words, found = np.empty(len(slots) // 4, np.uint64), np.empty((2, len(slots) // 4), np.int64)
    strings = items.data, items.starts, items.ends
    count = _sum_repeats(*strings, frozen(weights), frozen(owners), slots, words, *found)
    if count < 0:
        return None
    return Keys.of_width(words[:count].view(np.uint8), _WORD), found[0, :count], found[1, :count]


@kernel
def _sum_repeats(
    data: Bytes,
    starts: Ints,
    ends: Ints,
    weights: Ints,
    owners: Ints,
    slots: NDArray[np.int16],
    words: Words,
    sums: Ints,
    summed_owners: Ints,
) -> int:
    """The number of distinct updates; or -1 if they are too many, too short or too heavy."""
    count = 0
    for i in range(len(starts)):
        if ends[i] - starts[i] != _WORD:
            return -1
        word, owner = load_word(data, starts[i]), owners[i]
        slot = mix(word + u64(owner)) >> u64(64 - _REPEAT_BITS)
        line = slots[slot] - 1
        while line >= 0 and (words[u64(line)] != word or summed_owners[u64(line)] != owner):
            slot = (slot + u64(1)) & u64(len(slots) - 1)
            line = slots[slot] - 1
        if line < 0:
            if count == len(words):
                return -1
            words[count], sums[count], summed_owners[count] = word, weights[i], owner
            count += 1
            slots[slot] = count
            continue
        total = i64(u64(sums[u64(line)]) + u64(weights[i]))
        if (total ^ weights[i]) & (total ^ sums[u64(line)]) < 0:  # it wrapped
            return -1
        sums[u64(line)] = total
    return count


@kernel
def _gather_words(data: Bytes, starts: Ints, ends: Ints, words: Words) -> bool:
    """False if some item is shorter than a word."""
    for i in range(len(starts)):
        if ends[i] - starts[i] != _WORD:
            return False
        words[i] = load_word(data, starts[i])
    return True


@kernel
def _sort_by_owner(owners: Ints, cursors: Ints, order: Ints) -> None:
    for i in range(len(owners)):
        owner = u64(owners[i])
        order[u64(cursors[owner])] = i
        cursors[owner] += 1


@kernel
def _group_words(
    data: Bytes,
    starts: Ints,
    ends: Ints,
    weights: Ints,
    owners: Ints,
    cursors: Ints,
    words: Words,
    sums: Ints,
) -> bool:
    """Copy each list's items and weights side by side. False if an item is shorter than a word."""
    for i in range(len(owners)):
        if ends[i] - starts[i] != _WORD:
            return False
        owner = u64(owners[i])
        at = u64(cursors[owner])
        words[at], sums[at] = load_word(data, starts[i]), weights[i]
        cursors[owner] += 1
    return True


@kernel
def _consolidate_words(words: Words, sums: Ints, bounds: Ints, slots: Ints) -> int:
    """As ``_consolidate``, but on the items themselves, which spares most misses of the cache."""
    kept = begin = 0
    for index in range(1, len(bounds)):
        end, first, size = bounds[index], kept, 2
        while size < 2 * (end - begin):
            size *= 2
        for slot in range(size):
            slots[slot] = -1
        for at in range(begin, end):
            word, weight = words[at], sums[at]
            slot = i64(mix(word) & u64(size - 1))
            line = slots[slot]
            while line >= 0 and words[line] != word:
                slot = (slot + 1) & (size - 1)
                line = slots[slot]
            if line >= 0:
                total = i64(u64(sums[line]) + u64(weight))
                if (total ^ weight) & (total ^ sums[line]) >= 0:  # it did not wrap
                    sums[line] = total
                    continue
            slots[slot], words[kept], sums[kept] = kept, word, weight
            kept += 1
        last, kept = kept, first
        for line in range(first, last):
            if sums[line]:
                words[kept], sums[kept] = words[line], sums[line]
                kept += 1
        bounds[index], begin = kept, end
    return kept


@helper
def _same(data: Bytes, starts: Ints, ends: Ints, first: int, second: int) -> bool:
    length = ends[first] - starts[first]
    if length != ends[second] - starts[second]:
        return False
    differences = u64(0)
    for j in range(length):
        differences |= u64(data[u64(starts[first] + j)] ^ data[u64(starts[second] + j)])
    return differences == u64(0)


@kernel
def _consolidate(
    data: Bytes,
    starts: Ints,
    ends: Ints,
    hashes: Words,
    weights: Ints,
    order: Ints,
    sums: Ints,
    bounds: Ints,
    slots: Ints,
) -> int:
    """Shrink ``order`` and ``bounds`` in place, and return how many updates are left.

    Each list has its own hash table, at most half full, so that short lists stay in cache.
    """
    kept = begin = 0
    for index in range(1, len(bounds)):
        end, first, size = bounds[index], kept, 2
        while size < 2 * (end - begin):
            size *= 2
        for slot in range(size):
            slots[slot] = -1
        for at in range(begin, end):
            i = order[at]
            slot = i64(hashes[i] & u64(size - 1))
            line = slots[slot]
            while line >= 0 and not (
                hashes[order[line]] == hashes[i] and _same(data, starts, ends, order[line], i)
            ):
                slot = (slot + 1) & (size - 1)
                line = slots[slot]
            if line >= 0:
                total = i64(u64(sums[line]) + u64(weights[i]))
                if (total ^ weights[i]) & (total ^ sums[line]) >= 0:  # it did not wrap
                    sums[line] = total
                    continue
            slots[slot], order[kept], sums[kept] = kept, i, weights[i]
            kept += 1
        last, kept = kept, first
        for line in range(first, last):
            if sums[line]:
                order[kept], sums[kept] = order[line], sums[line]
                kept += 1
        bounds[index], begin = kept, end
    return kept
