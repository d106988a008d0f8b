"""Consolidate a batch before it reaches a costly kernel: add up the weights of equal items.

Real streams are skewed, so this saves work. Repeats also slow a kernel down, since each waits for
the last to be added to the same counters.

It is a single cheap pass that may miss some repeats, and it keeps items whose weights come to 0.
That is harmless: a sketch is linear, so consolidating any of them, or none, gives the same
counters.
"""

import numpy as np

from beam_sketches.core.jit import Bytes, Ints, Words, frozen, helper, i64, kernel, load_word, u64
from beam_sketches.core.key_batch import Keys

_SLOT_BITS = 14
_TRIAL = 1024  # a batch with few repeats among its first so many items is left as it is
# The columns of ``seen``, which has a line for each key that is kept: its first and last 8 bytes,
# its length, its position in the batch, and the sum of its weights so far.
_HEAD, _TAIL, _LENGTH, _INDEX, _SUM = range(5)


def consolidate_keys(keys: Keys, weights: Ints) -> tuple[Keys, Ints]:
    kept, weights = _consolidated(keys, weights)
    if kept is None:
        return keys, weights
    return Keys(
        keys.data, frozen(keys.starts[kept]), frozen(keys.ends[kept]), keys.longest
    ), weights


def consolidate_codes(codes: Words, weights: Ints) -> tuple[Words, Ints]:
    kept, weights = _consolidated(Keys.of_width(codes.view(np.uint8), 8), weights)
    return codes if kept is None else frozen(codes[kept]), weights


def _consolidated(keys: Keys, weights: Ints) -> tuple[Ints | None, Ints]:
    """The positions of the keys to keep, or None to keep them all; and their weights."""
    if len(keys) >= 2 * _TRIAL:
        slots = np.zeros(1 << _SLOT_BITS, dtype=np.uint64)
        seen = np.empty((len(keys), 5), dtype=np.int64)
        if count := _join(keys.data, keys.starts, keys.ends, weights, slots, seen):
            return seen[:count, _INDEX], frozen(seen[:count, _SUM])
    return None, weights


@helper
def _same_middle(data: Bytes, first: int, second: int, length: int) -> bool:
    differences = u64(0)
    for at in range(8, length - 8, 8):
        differences |= load_word(data, first + at) ^ load_word(data, second + at)
    return differences == u64(0)


@kernel
def _join(data: Bytes, starts: Ints, ends: Ints, weights: Ints, slots: Words, seen: Ints) -> int:
    """The number of lines written to ``seen``, or 0. A slot names the last line hashed to it."""
    count = 0
    seen[0, _LENGTH] = -1
    for i in range(len(starts)):
        # Give up if under an eighth of the trial were repeats.
        if i == _TRIAL and 8 * count > 7 * i:
            return 0
        start, length, weight = starts[i], ends[i] - starts[i], weights[i]
        head = load_word(data, start)
        if length < 8:
            head &= (u64(1) << u64(8 * length)) - u64(1)
        tail = load_word(data, start + length - 8) if length > 8 else u64(0)
        mixed = head ^ (head >> u64(32)) ^ (tail * u64(0xBF58476D1CE4E5B9))
        slot = (mixed * u64(0x9E3779B97F4A7C15)) >> u64(64 - _SLOT_BITS)
        j = slots[slot]
        if (
            seen[j, _LENGTH] == length
            and seen[j, _HEAD] == i64(head)
            and seen[j, _TAIL] == i64(tail)
        ):
            total = i64(u64(seen[j, _SUM]) + u64(weight))
            # If the sum would overflow, the repeat stays an entry of its own.
            fits = (total ^ weight) & (total ^ seen[j, _SUM]) >= 0
            if fits and (
                length <= 16 or _same_middle(data, starts[seen[j, _INDEX]], start, length)
            ):
                seen[j, _SUM] = total
                continue
        slots[slot], at = count, u64(count)
        seen[at, _HEAD], seen[at, _TAIL], seen[at, _LENGTH] = head, tail, length
        seen[at, _INDEX], seen[at, _SUM] = i, weight
        count += 1
    return count
