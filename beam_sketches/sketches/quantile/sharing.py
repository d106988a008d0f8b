"""Sum the codes of a batch that share an interval, so that the levels above hash it only once.

The top levels of real data have few intervals, and skewed data repeats itself at every level. A
sketch is linear, so summing any of them, or none, gives the same counters.
"""

import numpy as np
from numpy.typing import NDArray

from beam_sketches.core.jit import Ints, Words, frozen, kernel, u64

_LEAST_BATCH = 4096
_SAMPLE = 1024
_SLOT_BITS = 14
_LEAST_SAVING = 1.2  # summing must save the work of so many levels for each code, on average


def shared_depth(codes: Words, shifts: Words) -> int:
    """The greatest depth, if any, at which summing would save more than it costs.

    An interval at a depth has ``2**shifts[depth]`` codes.
    """
    if len(codes) < _LEAST_BATCH:
        return 0
    sample = np.sort(codes[:: len(codes) // _SAMPLE])
    repeats = np.searchsorted(np.sort(sample[1:] ^ sample[:-1]), np.uint64(1) << shifts)
    depths = np.arange(len(shifts))
    return int(depths[repeats * (depths + 1) > _LEAST_SAVING * len(sample)].max(initial=0))


def summed(codes: Words, weights: Ints, shift: int) -> tuple[Words, Ints]:
    """Fewer codes with the same weight in each interval of ``2**shift`` codes."""
    firsts, sums = np.empty(len(codes), np.uint64), np.empty(len(codes), np.int64)
    count = _sum(codes, weights, u64(shift), np.zeros(1 << _SLOT_BITS, np.uint32), firsts, sums)
    return frozen(firsts[:count]), frozen(sums[:count])


@kernel
def _sum(
    codes: Words, weights: Ints, shift: int, slots: NDArray[np.uint32], firsts: Words, sums: Ints
) -> int:
    """Write a code and a sum for each interval, and return how many were written.

    ``slots`` is a hash table of places in the output. On a collision the older interval is
    forgotten, and is written again if it comes back.
    """
    count = u64(0)
    for i in range(len(codes)):
        interval = codes[i] >> shift
        # Neighbours take neighbouring slots, so that they do not collide.
        upper = interval >> u64(_SLOT_BITS)
        start = ((upper ^ (upper >> u64(29))) * u64(0x9E3779B97F4A7C15)) >> u64(64 - _SLOT_BITS)
        slot = (interval + start) & u64((1 << _SLOT_BITS) - 1)
        place = u64(slots[slot])
        if place < count and (firsts[place] >> shift) == interval:
            sums[place] += weights[i]
        else:
            slots[slot], firsts[count], sums[count] = count, codes[i], weights[i]
            count += u64(1)
    return count
