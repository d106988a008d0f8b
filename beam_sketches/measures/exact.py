"""Rank and decode the items of many lists of updates at once."""

from collections.abc import Iterator, Sequence
from itertools import islice, pairwise

import numpy as np

from beam_sketches.core import algebra
from beam_sketches.core.algebra import AnySketch
from beam_sketches.core.codecs.codec import Item
from beam_sketches.core.codecs.keys import KeyCodec
from beam_sketches.core.codecs.values import ValueCodec
from beam_sketches.core.jit import Bytes, Floats, Ints, Words, frozen, helper, i64, kernel
from beam_sketches.core.update_lists import UpdateLists, picked

Positions = Ints
"""Of some updates, among those of all the lists."""


def items(template: AnySketch, lists: UpdateLists, which: Positions | slice) -> list[Item]:
    codec, strings = algebra.codec_of(template), picked(lists.items, which)
    if isinstance(codec, KeyCodec):
        return codec.decode(strings)
    codes = algebra.as_batch(template, strings)
    assert isinstance(codec, ValueCodec)
    assert isinstance(codes, np.ndarray)
    return codec.decode_many(codes)


def quantiles(
    template: AnySketch, lists: UpdateLists, fractions: Sequence[float]
) -> list[list[Item] | None]:
    """For each list, whose weights must be positive. None where its values have no order."""
    codec = algebra.codec_of(template)
    codes = algebra.as_batch(template, picked(lists.items, slice(None)))
    assert isinstance(codec, ValueCodec)
    assert isinstance(codes, np.ndarray)
    qs, count = frozen(np.array(fractions, dtype=np.float64)), len(fractions)
    chosen = np.empty(len(lists) * count, dtype=np.uint64)
    found = _ranked(codes, lists.weights, lists.in_order_of(codes), lists.bounds, qs, chosen)
    values = iter(codec.decode_many(frozen(chosen[:found])))
    answers: list[list[Item] | None] = [
        list(islice(values, count if a < b else 0)) for a, b in pairwise(lists.bounds.tolist())
    ]
    for start, _ in codec.ranges[1:]:  # as times with a zone and without
        beyond = lists.sums((codes >= np.uint64(start)).astype(np.int64))
        for index in np.flatnonzero((beyond > 0) & (beyond < lists.sizes())).tolist():
            answers[index] = None
    return answers


@kernel
def _ranked(
    codes: Words, weights: Ints, order: Ints, bounds: Ints, qs: Floats, chosen: Words
) -> int:
    """For each list but the empty ones, and each q, the code at the rank that the sketch takes."""
    running, found = np.empty(len(order), dtype=np.int64), 0
    for index in range(1, len(bounds)):
        first, last, total = bounds[index - 1], bounds[index] - 1, 0
        for at in range(first, last + 1):
            total += weights[order[at]]
            running[at] = total
        for j in range(len(qs) if total else 0):
            wanted = total if qs[j] == 1 else i64(np.ceil(qs[j] * total * (1 - 1e-15)))
            low, high = first, last
            while low < high:
                middle = (low + high) // 2
                low, high = (middle + 1, high) if running[middle] < wanted else (low, middle)
            chosen[found] = codes[order[low]]
            found += 1
    return found


def heaviest(lists: UpdateLists, n: int) -> Positions:
    """The first ``n`` updates of each list, in the order of ``heaviest_first``."""
    strings, chosen = lists.items, np.empty(len(lists.weights), dtype=np.int64)
    sizes = frozen(np.abs(lists.weights))
    return chosen[
        : _select(strings.data, strings.starts, strings.ends, sizes, lists.bounds, n, chosen)
    ]


@helper
def _precedes(data: Bytes, starts: Ints, ends: Ints, sizes: Ints, first: int, second: int) -> bool:
    if sizes[first] != sizes[second]:
        return bool(sizes[first] > sizes[second])
    ours, theirs = ends[first] - starts[first], ends[second] - starts[second]
    for j in range(min(ours, theirs)):
        if data[starts[first] + j] != data[starts[second] + j]:
            return bool(data[starts[first] + j] < data[starts[second] + j])
    return bool(ours < theirs)


@kernel
def _select(
    data: Bytes, starts: Ints, ends: Ints, sizes: Ints, bounds: Ints, n: int, chosen: Ints
) -> int:
    """An insertion sort of each list that keeps only ``n`` entries. Returns how many it kept."""
    end = 0
    for index in range(1, len(bounds)):
        begin = end
        for i in range(bounds[index - 1], bounds[index]):
            at = end
            end += end - begin < n
            while at > begin and _precedes(data, starts, ends, sizes, i, chosen[at - 1]):
                if at < end:
                    chosen[at] = chosen[at - 1]
                at -= 1
            if at < end:
                chosen[at] = i
    return end


def heaviest_first(
    template: AnySketch, lists: UpdateLists, chosen: Positions
) -> tuple[list[Item], list[int], Iterator[tuple[int, int]]]:
    """The chosen keys, their weights, and each list's span of them. Ties go by the keys' bytes."""
    strings = picked(lists.items, chosen).strings()
    chosen = chosen[sorted(range(len(strings)), key=strings.__getitem__)]
    owners = lists.owners()[chosen]
    order = np.lexsort((-np.abs(lists.weights[chosen]), owners))
    chosen, bounds = chosen[order], np.searchsorted(owners[order], np.arange(len(lists) + 1))
    return items(template, lists, chosen), lists.weights[chosen].tolist(), pairwise(bounds.tolist())
