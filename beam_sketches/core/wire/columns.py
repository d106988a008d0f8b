"""Read the lists of updates out of a whole column of stored sketches, with no Python for each."""

from typing import NamedTuple

import numpy as np

from beam_sketches.core.jit import Bytes, Ints, frozen, helper, i64, kernel, load_word, u64
from beam_sketches.core.key_batch import Keys

OTHER_HEADER, NOT_A_LIST = -2, -1

_LIST_BODY = 0x0194  # in msgpack, an array of four that starts with 1
_CHECKSUM_TAG, _CHECKSUM_SIZE = 0x08C4, 10
_BIN8, _BIN32 = 0xC4, 0xC6


class ListedCells(NamedTuple):
    """The three parts of the cells' lists, each joined end to end."""

    sizes: Ints
    """For each cell: how many updates it lists, or OTHER_HEADER, or NOT_A_LIST."""

    data: Bytes
    lengths: Bytes
    weights: Ints


def read_lists(cells: Keys, start: bytes, width: int) -> ListedCells:
    """Of the cells that begin with ``start``, which is ``frame.before_body`` of one header.

    ``width`` is the bytes of an item, or 0 if they vary. A damaged cell is NOT_A_LIST, so that
    ``from_bytes`` gets to say what is wrong with it.
    """
    room = int(cells.lengths.sum())
    sizes, used = np.empty(len(cells), dtype=np.int64), np.zeros(3, dtype=np.int64)
    data, weights = np.empty((2, room // 8 + 1), dtype=np.int64)
    lengths = np.empty(0 if width else room, dtype=np.uint8)
    prefix, items = frozen(np.frombuffer(start, dtype=np.uint8)), data.view(np.uint8)
    _read(cells.data, cells.starts, cells.ends, prefix, width, sizes, items, lengths, weights, used)
    return ListedCells(sizes, items[: used[0]], lengths[: used[1]], frozen(weights[: used[2]]))


@helper
def _rotated(x: int, bits: int) -> int:
    return (x << u64(bits)) | (x >> u64(64 - bits))


@helper
def _finished(x: int) -> int:
    x = (x ^ (x >> u64(33))) * u64(0xFF51AFD7ED558CCD)
    x = (x ^ (x >> u64(33))) * u64(0xC4CEB9FE1A85EC53)
    return x ^ (x >> u64(33))


@helper
def _word_before(data: Bytes, at: int, end: int) -> int:
    """The word at ``at``, with zeros for its bytes from ``end`` on."""
    if at >= end:
        return u64(0)
    unused = u64(8 * max(at + 8 - end, 0))
    return (load_word(data, at) << unused) >> unused


@helper
def _murmur(data: Bytes, start: int, end: int) -> int:
    """The first word of MurmurHash3 x64 128 with seed 0, which is a frame's checksum."""
    c1, c2 = u64(0x87C37B91114253D5), u64(0x4CF5AD432745937F)
    h1, h2, at = u64(0), u64(0), start
    while at + 16 <= end:
        h1 ^= _rotated(load_word(data, at) * c1, 31) * c2
        h1 = (_rotated(h1, 27) + h2) * u64(5) + u64(0x52DCE729)
        h2 ^= _rotated(load_word(data, at + 8) * c2, 33) * c1
        h2 = (_rotated(h2, 31) + h1) * u64(5) + u64(0x38495AB5)
        at += 16
    h1 ^= (_rotated(_word_before(data, at, end) * c1, 31) * c2) ^ u64(end - start)
    h2 ^= (_rotated(_word_before(data, at + 8, end) * c2, 33) * c1) ^ u64(end - start)
    h1 += h2
    return _finished(h1) + _finished(h2 + h1)


@helper
def _bin(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """Where the msgpack ``bin`` at ``at`` has its content. Both are past ``end`` if it is none."""
    if at >= end or not _BIN8 <= data[at] <= _BIN32:
        return end + 1, end + 1
    first, size = at + 1 + (1 << (data[at] - _BIN8)), 0
    for place in range(at + 1, min(first, end)):
        size = (size << 8) | data[place]
    return first, first + size


@helper
def _starts_with(data: Bytes, start: int, end: int, prefix: Bytes) -> bool:
    if end - start < len(prefix):
        return False
    last = len(prefix) - 8
    differences = load_word(data, start + last) ^ load_word(prefix, last)
    for at in range(0, last, 8):
        differences |= load_word(data, start + at) ^ load_word(prefix, at)
    return differences == u64(0)


@kernel
def _read(
    data: Bytes,
    starts: Ints,
    ends: Ints,
    prefix: Bytes,
    width: int,
    sizes: Ints,
    items: Bytes,
    lengths: Bytes,
    weights: Ints,
    used: Ints,
) -> None:
    for cell in range(len(starts)):
        start, end = starts[cell], ends[cell] - _CHECKSUM_SIZE
        if not _starts_with(data, start, ends[cell], prefix):
            sizes[cell] = OTHER_HEADER
            continue
        sizes[cell], body = NOT_A_LIST, start + len(prefix)
        if load_word(data, body) & u64(0xFFFF) != u64(_LIST_BODY):
            continue
        items_at, items_end = _bin(data, body + 2, end)
        lengths_at, lengths_end = _bin(data, items_end, end)
        weights_at, weights_end = _bin(data, lengths_end, end)
        count = (weights_end - weights_at) >> 3
        if (
            weights_end != end
            or weights_end - weights_at != 8 * count
            or lengths_end - lengths_at != (0 if width else 2 * count)
            or load_word(data, end) & u64(0xFFFF) != u64(_CHECKSUM_TAG)
            or load_word(data, end + 2) != _murmur(data, start, end)
        ):
            continue
        expected = width * count
        for at in range(lengths_at, lengths_end, 2):
            expected += i64(load_word(data, at) & u64(0xFFFF))
        if expected != items_end - items_at:
            continue
        item_bytes, length_bytes, updates = used[0], used[1], used[2]
        for j in range(expected):
            items[u64(item_bytes + j)] = data[u64(items_at + j)]
        for j in range(lengths_end - lengths_at):
            lengths[u64(length_bytes + j)] = data[u64(lengths_at + j)]
        for j in range(count):
            weights[u64(updates + j)] = i64(load_word(data, weights_at + 8 * j))
        used[0], used[1] = item_bytes + expected, length_bytes + lengths_end - lengths_at
        used[2], sizes[cell] = updates + count, count
