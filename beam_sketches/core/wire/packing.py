"""The variable-length code for counters. docs/format.md specifies it.

A general compressor may change its output between versions, which canonical bytes cannot allow.
This code writes where the non-zero counters are, as alternating runs, and then their values in
groups. Each group is centred on its median and takes the code order that makes it shortest.
"""

import numpy as np

from beam_sketches.core.counters import Entries
from beam_sketches.core.jit import (
    Bytes,
    Ints,
    Words,
    frozen,
    helper,
    i64,
    kernel,
    leading_zeros,
    load_word,
    trailing_zeros,
    u64,
)

_GROUP = 128
_ORDER_BITS = 6
_SURE_BITS = 57  # so many bits of a word are left after a shift to any bit of its first byte


def pack(table: Ints) -> tuple[int, bytes]:
    """The number of non-zero counters, and their code."""
    return pack_entries(Entries.of(table))


def pack_entries(entries: Entries) -> tuple[int, bytes]:
    positions, values = entries
    count = len(positions)
    # The order 63 codes any value in 65 bits, and runs take at most 64 bits a counter.
    words = np.zeros(2 * count + count // 16 + 8, dtype=np.uint64)
    bits = _write(words, positions, values, np.empty(65, dtype=np.int64))
    return count, words.view(np.uint8)[: (bits + 7) // 8].tobytes()


def unpack(count: int, data: bytes, size: int) -> Entries:
    """The counters of a table of ``size``. ValueError if ``data`` is not a code for ``count``."""
    if not 0 <= count <= min(size, 8 * len(data)):  # a counter takes a bit at least
        raise ValueError("impossible number of counters")
    positions, values = np.empty((2, count), dtype=np.int64)
    bits = _read(frozen(np.frombuffer(data, dtype=np.uint8)), size, positions, values)
    if bits < 0 or (bits + 7) // 8 != len(data):
        raise ValueError("malformed counters")
    return Entries(positions, values)


@helper
def _bit_length(x: int) -> int:
    return 64 - i64(leading_zeros(x))


@helper
def _zigzag(x: int) -> int:
    return (u64(x) << u64(1)) ^ u64(x >> 63)


@helper
def _unzigzag(x: int) -> int:
    return i64((x >> u64(1)) ^ (u64(0) - (x & u64(1))))


@helper
def _low_bits(x: int, count: int) -> int:
    return x & ((u64(1) << u64(count)) - u64(1))  # count is below 64


@helper
def _put(words: Words, at: int, bits: int) -> None:
    index, shift = u64(at >> 6), u64(at & 63)
    words[index] |= bits << shift
    words[index + u64(1)] |= (bits >> u64(1)) >> (u64(63) - shift)


@helper
def _put_number(words: Words, at: int, number: int, order: int) -> int:
    """The bits beyond ``order`` counted in unary, then all bits but a leading one among those."""
    extra = max(_bit_length(number) - order, 0)
    width = order + max(extra - 1, 0)
    _put(words, at + extra, u64(1) | (_low_bits(number, width) << u64(1)))
    return at + extra + 1 + width


@helper
def _peek(data: Bytes, at: int) -> int:
    shift = u64(at & 7)
    spill = (load_word(data, (at >> 3) + 8) << u64(1)) << (u64(63) - shift)
    return (load_word(data, at >> 3) >> shift) | spill


@helper
def _get_number(data: Bytes, at: int, order: int) -> tuple[int, int]:
    """The number and the position after it. Malformed input jumps past the end of the data."""
    word = load_word(data, at >> 3) >> u64(at & 7)
    extra = i64(trailing_zeros(word))
    if 2 * extra + order > _SURE_BITS - 1:
        return _get_long_number(data, at, order)
    width = order + max(extra - 1, 0)
    number = _low_bits(word >> u64(extra + 1), width)
    return number | (u64(extra > 0) << u64(width)), at + extra + 1 + width


@kernel
def _get_long_number(data: Bytes, at: int, order: int) -> tuple[int, int]:
    extra = i64(trailing_zeros(_peek(data, at)))
    if order + extra > 64 or (extra == 64 and not _peek(data, at + 64) & u64(1)):
        return u64(0), 8 * len(data) + 8
    width = order + max(extra - 1, 0)
    number = _low_bits(_peek(data, at + extra + 1), width)
    return number | (u64(extra > 0) << u64(width)), at + extra + 1 + width


@helper
def _median(group: Ints) -> int:
    """The lower median. Counting ranks vectorizes, and compiles far faster than a sort."""
    middle = (len(group) - 1) // 2
    low, high = i64(-(2**63)), i64(2**63 - 1)
    for i in range(len(group)):
        value = group[i]
        if low <= value <= high:
            below = at_most = 0
            for j in range(len(group)):
                below += group[j] < value
                at_most += group[j] <= value
            if below > middle:
                high = value - 1
            elif at_most <= middle:
                low = value + 1
            else:
                return i64(value)
    return 0


@helper
def _best_order(group: Ints, centre: int, counts: Ints) -> int:
    """The least order among those that code the group in the fewest bits."""
    for length in range(65):
        counts[length] = 0
    for i in range(len(group)):
        counts[_bit_length(_zigzag(group[i] - centre))] += 1
    best = cost = least = 0  # costs are relative to order 0
    shorter = 0
    for order in range(1, 64):
        # One more order: short numbers gain a bit, and those still too long lose one.
        shorter += counts[order - 1]
        cost += shorter - (len(group) - shorter - counts[order])
        if cost < least:
            best, least = order, cost
    return best


@kernel
def _write(words: Words, positions: Ints, values: Ints, scratch: Ints) -> int:
    at = done = after = 0
    count = len(positions)
    while done < count:
        run = 1
        while done + run < count and positions[done + run] == positions[done] + run:
            run += 1
        at = _put_number(words, at, u64(positions[done] - after), i64(0))
        at = _put_number(words, at, u64(run - 1), i64(0))
        after = positions[done] + run + 1  # a zero must follow a run
        done += run
    for start in range(0, count, _GROUP):
        group = values[start : start + _GROUP]
        centre = _median(group)
        order = _best_order(group, centre, scratch)
        at = _put_number(words, at, _zigzag(centre), i64(0))
        _put(words, at, u64(order))
        at += _ORDER_BITS
        for i in range(len(group)):
            at = _put_number(words, at, _zigzag(group[i] - centre), order)
    return at


@kernel
def _read(data: Bytes, size: int, positions: Ints, values: Ints) -> int:
    """The number of bits read, or -1."""
    at, done, after = i64(0), i64(0), i64(0)
    count = len(positions)
    while done < count:
        gap, at = _get_number(data, at, i64(0))
        more, at = _get_number(data, at, i64(0))
        if gap >= u64(size) or more >= u64(count - done):
            return -1
        start, run = after + i64(gap), i64(more) + 1
        if start + run > size:
            return -1
        for i in range(run):
            positions[done + i] = start + i
        after = start + run + 1
        done += run
    for start in range(0, count, _GROUP):
        number, at = _get_number(data, at, i64(0))
        centre = _unzigzag(number)
        order = i64(_low_bits(_peek(data, at), _ORDER_BITS))
        at += _ORDER_BITS
        at = _read_group(data, at, order, centre, values[start : start + _GROUP])
    zeros = 0
    for i in range(count):
        zeros += values[i] == 0
    return -1 if zeros else at


@helper
def _read_group(data: Bytes, at: int, order: int, centre: int, group: Ints) -> int:
    """Short numbers are taken from one word until it runs out, which saves waiting for a load."""
    i = 0
    while i < len(group):
        word, first, limit = load_word(data, at >> 3) >> u64(at & 7), i, at + _SURE_BITS
        while i < len(group):
            extra = i64(trailing_zeros(word))
            length = order + max(2 * extra, 1)
            if at + length > limit:
                break
            width = length - extra - 1
            number = _low_bits(word >> u64(extra + 1), width) | (u64(extra > 0) << u64(width))
            group[u64(i)] = centre + _unzigzag(number)
            word, at, i = word >> u64(length), at + length, i + 1
        if i == first:
            number, at = _get_long_number(data, at, order)
            group[u64(i)] = centre + _unzigzag(number)
            i += 1
    return at


@kernel
def scatter(table: Ints, positions: Ints, values: Ints) -> int:
    """Set the counters in a table of zeros, and return their largest magnitude."""
    largest = u64(0)
    for i in range(len(positions)):
        table[u64(positions[i])] = values[i]
        largest = max(largest, u64(abs(values[i])))
    return largest
