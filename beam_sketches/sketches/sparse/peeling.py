"""Decode SparseSketch: find a cell with one key, subtract that key, and repeat."""

from beam_sketches.core import field
from beam_sketches.core.jit import Bytes, Ints, Words, helper, i64, kernel, u64
from beam_sketches.sketches.sparse.scheme import (
    CHECK,
    COUNT,
    LIMB,
    LIMBS,
    absorb,
    cell_of,
)


@helper
def _lone_key(cell: Words, salts: Words, limbs: Words) -> tuple[int, int, int]:
    """If the cell holds one key: its number of limbs, left in ``limbs``, and its two hashes."""
    first, second = salts[0], salts[1]
    weight = i64(cell[COUNT])
    used = len(limbs) if weight else 0
    while used and not cell[LIMBS + used - 1]:
        used -= 1
    inverse = field.inverse(weight)
    for j in range(used):
        limbs[j] = field.multiply(cell[LIMBS + j], inverse) if weight != 1 else cell[LIMBS + j]
        if limbs[j] >> u64(8 * LIMB):
            return 0, first, second
        first, second = absorb(first, second, limbs[j])
    check = field.multiply(field.reduce(second), field.from_signed(weight))
    return (used if check == cell[CHECK] else 0), first, second


@helper
def _line_of(places: Ints, cell: int) -> int:
    """Where a cell is among the rising ``places``, or -1. With no places, every cell is there."""
    if not len(places):
        return i64(cell)
    low, high = 0, len(places) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if places[middle] < i64(cell) else (low, middle)
    return low if places[low] == i64(cell) else -1


@kernel
def peel(
    cells: Words,
    places: Ints,
    salts: Words,
    rows: int,
    width: int,
    data: Bytes,
    lengths: Ints,
    weights: Ints,
    stack: Ints,
    scratch: Words,
) -> int:
    """Subtract lone keys until none is left, and return how many were written out, or -1."""
    limbs, lone = scratch[0, LIMBS:], scratch[1]
    found = written = 0
    # Every cell before the scan has been tried since it last changed, or is on the stack.
    for scan in range(len(cells)):
        stack[0], height = scan, 1
        while height and found < len(weights):
            height -= 1
            at = stack[height]
            used, first, second = _lone_key(cells[at], salts, limbs)
            place = places[at] if len(places) else at
            if not used or cell_of(first, second, place // width, width) != u64(place):
                continue
            tail, last = 0, limbs[used - 1]
            while last > u64(0xFF):
                tail, last = tail + 1, last >> u64(8)
            if last != u64(1):
                continue
            length = (used - 1) * LIMB + tail
            for j in range(length):
                data[written + j] = limbs[j // LIMB] >> u64(8 * (j % LIMB))
            lengths[found], weights[found] = length, i64(cells[at, COUNT])
            found, written = found + 1, written + length
            for plane in range(LIMBS + used):
                lone[plane] = cells[at, plane]
            for row in range(rows):
                line = _line_of(places, cell_of(first, second, row, width))
                if line < 0:  # one of the key's cells is empty
                    return -1
                other = u64(line)
                cells[other, COUNT] -= lone[COUNT]
                for plane in range(CHECK, LIMBS + used):
                    cells[other, plane] = field.subtract(cells[other, plane], lone[plane])
                if other < u64(scan) and cells[other, COUNT]:
                    stack[height] = other
                    height += 1
    return found
