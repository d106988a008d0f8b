"""A list of updates as bytes. Runners keep these in their state, so the layout must not change.

A list is its records end to end, so two lists add up by concatenation. A record is

1. a number: four times the item's length, plus 0 for a weight of 1, 1 for -1, or 2 for any other;
2. after a 2, a number: twice the weight, or if it is negative, twice its complement plus one;
3. the item's bytes, as its codec packs them.

A number takes seven bits to a byte, lowest first, with the top bit set on all bytes but the last.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from beam_sketches.core.errors import CorruptSketchError
from beam_sketches.core.jit import Bytes, Ints, frozen, helper, i64, kernel, u64
from beam_sketches.core.key_batch import Keys
from beam_sketches.core.update_lists import UpdateLists

_PLUS, _MINUS, _OTHER = 0, 1, 2
_LONGEST_NUMBERS = 20


def write(lists: UpdateLists, prefix: bytes = b"") -> list[bytes]:
    """The records of each list, after ``prefix``."""
    items = lists.items
    target = np.empty(int(items.lengths.sum()) + _LONGEST_NUMBERS * len(items), dtype=np.uint8)
    cuts = np.zeros(len(lists) + 1, dtype=np.int64)
    _write(items.data, items.starts, items.ends, lists.weights, lists.bounds, target, cuts)
    data = target[: cuts[-1]].tobytes()
    return [prefix + data[start:end] for start, end in pairwise(cuts.tolist())]


def read(lists: Sequence[bytes]) -> UpdateLists:
    data = np.frombuffer(b"".join(lists), dtype=np.uint8)
    bounds = np.cumsum([0, *map(len, lists)], dtype=np.int64)
    starts, ends, weights = np.empty((3, len(data)), dtype=np.int64)  # a record may be one byte
    if (count := _read(data, bounds, starts, ends, weights)) < 0:
        raise CorruptSketchError("a list of updates is damaged or cut short")
    items = Keys.between(data, starts[:count], ends[:count])
    return UpdateLists(items, frozen(weights[:count]), frozen(bounds))


@helper
def _put(target: Bytes, at: int, number: int) -> int:
    while number > u64(0x7F):
        target[at] = number | u64(0x80)
        at, number = at + 1, number >> u64(7)
    target[at] = number
    return at + 1


@helper
def _get(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """The number and the position after it, which is past ``end`` if there is no number."""
    number = shift = u64(0)
    while at < end and shift < u64(64):
        number |= (u64(data[at]) & u64(0x7F)) << shift
        at, shift = at + 1, shift + u64(7)
        if data[at - 1] < 0x80:
            return number, at
    return number, end + 1


@kernel
def _write(
    data: Bytes, starts: Ints, ends: Ints, weights: Ints, bounds: Ints, target: Bytes, cuts: Ints
) -> None:
    at = i64(0)
    for index in range(1, len(bounds)):
        for i in range(bounds[index - 1], bounds[index]):
            weight, length = weights[i], ends[i] - starts[i]
            kind = _PLUS if weight == 1 else _MINUS if weight == -1 else _OTHER
            at = _put(target, at, u64(4 * length + kind))
            if kind == _OTHER:
                at = _put(target, at, (u64(weight) << u64(1)) ^ u64(weight >> 63))
            for j in range(length):
                target[u64(at + j)] = data[u64(starts[i] + j)]
            at += length
        cuts[index] = at


@kernel
def _read(data: Bytes, bounds: Ints, starts: Ints, ends: Ints, weights: Ints) -> int:
    """Turn ``bounds`` from bytes into records, and return the number of these, or -1."""
    at, count = i64(0), 0
    for index in range(1, len(bounds)):
        end = bounds[index]
        while at < end:
            head, at = _get(data, at, end)
            kind, length = i64(head & u64(3)), i64(head >> u64(2))
            weight = 1 - 2 * kind
            if kind == _OTHER:
                number, at = _get(data, at, end)
                weight = i64((number >> u64(1)) ^ (u64(0) - (number & u64(1))))
            if kind > _OTHER or length > end - at:
                return -1
            starts[count], ends[count], weights[count] = at, at + length, weight
            at, count = at + length, count + 1
        bounds[index] = count
    return count
