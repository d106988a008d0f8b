"""Read keys out of cells. To *peel* is to find a cell with one key, subtract it, and repeat."""

from typing import NamedTuple

import numpy as np

from beam_sketches.core import field
from beam_sketches.core.counters import Counters, Entries
from beam_sketches.core.errors import CorruptSketchError
from beam_sketches.core.jit import Bytes, Ints, Words, frozen, helper, i64, kernel, u64
from beam_sketches.core.key_batch import Keys
from beam_sketches.sketches.sparse.scheme import (
    CHECK,
    COUNT,
    LIMB,
    LIMBS,
    CellSums,
    PlainGeometry,
    SparseScheme,
    absorb,
    cell_of,
    check_of,
    sample_cell_of,
)

# A list of updates is decoded without building the table if the table has this many cells for each
# byte of the list's weights, which is 32 cells for each update.
_FEW = 4


class Peeled(NamedTuple):
    keys: Keys
    weights: Ints
    places: Ints
    """The cell in which each key was alone."""

    checksum: int
    """The sum of weight times whole check over these keys, in the field."""

    finished: bool
    """Whether these keys explain every cell that was searched."""


def contradiction() -> CorruptSketchError:
    return CorruptSketchError("the counters contradict each other")


def cells_of(scheme: SparseScheme, state: Counters) -> CellSums:
    """A copy of the cells in which each one's sums lie together, since peeling jumps about."""
    if state.listed:
        return _filled_cells(scheme, state.entries())
    if (log := state.log()) and _FEW * len(log.weights) < scheme.integers:
        weights = frozen(np.frombuffer(log.weights, np.int64))
        return scheme.cells_of(scheme.codec.unpack(log.data, log.lengths), weights)
    counts, census_sums, rest = scheme.split(state.read())
    planes = [counts, *(rest[at : at + len(counts)] for at in range(0, len(rest), len(counts)))]
    sums = np.zeros((len(counts), len(planes)), dtype=np.uint64)
    for plane, values in enumerate(planes):
        sums[: len(values), plane] = values.view(np.uint64)
    return CellSums(sums, np.empty(0, dtype=np.int64), census_sums)


def _filled_cells(scheme: SparseScheme, entries: Entries) -> CellSums:
    """The cells that are not empty, with no table in between."""
    positions, values = entries
    beyond, size = positions - scheme.integers, scheme.census_size
    counted = (beyond >= 0) & (beyond < size)
    census_sums = np.zeros(size, dtype=np.int64)
    census_sums[beyond[counted]] = values[counted]
    planes, filled = np.divmod((positions - size * (beyond >= 0))[~counted], scheme.integers)
    places, lines = np.unique(filled, return_inverse=True)
    sums = np.zeros((len(places), 1 + planes.max(initial=LIMBS)), dtype=np.uint64)
    sums[lines, planes] = values[~counted].view(np.uint64)
    return CellSums(sums, places, census_sums)


def peel(scheme: SparseScheme, cells: CellSums) -> Peeled:
    """Subtract lone keys from ``cells``, in place, until none is left.

    The cells are those of the rows, or else those of the sample. There a key has only one cell, so
    only the keys that were alone at the start are found.
    """
    sums, geometry = cells.sums, scheme.geometry
    most = np.count_nonzero(sums[:, CHECK] | sums[:, COUNT])  # each key found empties a cell
    longest = geometry.word_bytes or LIMB * (sums.shape[1] - LIMBS)
    data = np.empty(most * longest, dtype=np.uint8)
    results = np.empty((3, most), dtype=np.int64)
    stack = np.empty(most * scheme.rows + 1, dtype=np.int64)
    scratch = np.empty((2, sums.shape[1]), dtype=np.uint64)
    found, checksum = _peel(
        sums, cells.places, scheme.salts, geometry[:], data, results, stack, scratch
    )
    if found < 0:
        raise contradiction()
    lengths, weights, places = results[:, :found]
    return Peeled(Keys.of_lengths(frozen(data), lengths), weights, places, checksum, not sums.any())


@helper
def _belongs(cell: Words, place: int, first: int, second: int, geometry: PlainGeometry) -> bool:
    """Whether the key with these hashes has this place, and explains the cell's check."""
    rows, width, sample_buckets, check_shift, _ = geometry
    check = field.multiply(check_of(second, check_shift), field.from_signed(i64(cell[COUNT])))
    if check != cell[CHECK]:
        return False
    if place < rows * width:
        return cell_of(first, second, place // width, width) == u64(place)
    return sample_cell_of(first, second, sample_buckets) == u64(place - rows * width)


@helper
def _lone_key(
    cell: Words, place: int, salts: Words, geometry: PlainGeometry, limbs: Words
) -> tuple[int, int, int]:
    """The length and hashes of the cell's one key, whose limbs are left in ``limbs``; or -1."""
    first, second = salts[0], salts[1]
    weight, word_bytes = i64(cell[COUNT]), geometry[4]
    used = len(limbs)
    while used and not word_bytes and not cell[LIMBS + used - 1]:
        used -= 1
    if not used or not weight:
        return -1, first, second
    inverse = field.inverse(weight)
    for j in range(used):
        limbs[j] = field.multiply(cell[LIMBS + j], inverse) if weight != 1 else cell[LIMBS + j]
        if limbs[j] >> u64(8 * (word_bytes or LIMB) - 1) > u64(1):
            return -1, first, second
        first, second = absorb(first, second, limbs[j])
    belongs = _belongs(cell, place, first, second, geometry)
    if not belongs and word_bytes == 8 and limbs[0] < u64(field.GAP):
        limbs[0] += u64(field.PRIME)  # a 64-bit key from PRIME up has the same residue
        first, second = absorb(salts[0], salts[1], limbs[0])
        belongs = _belongs(cell, place, first, second, geometry)
    if not belongs:
        return -1, first, second
    if word_bytes:
        return word_bytes, first, second
    # A key is followed by a byte 1, so the last limb's highest byte gives its length.
    tail, last = 0, limbs[used - 1]
    while last > u64(0xFF):
        tail, last = tail + 1, last >> u64(8)
    return ((used - 1) * LIMB + tail if last == u64(1) else -1), first, second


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
def _peel(
    cells: Words,
    places: Ints,
    salts: Words,
    geometry: PlainGeometry,
    data: Bytes,
    results: Ints,
    stack: Ints,
    scratch: Words,
) -> tuple[int, int]:
    """How many keys were written to ``data`` and ``results``, or -1; and their checksum."""
    rows, width, _, _, word_bytes = geometry
    lengths, weights, homes = results[0], results[1], results[2]
    limbs, lone = scratch[0, LIMBS:], scratch[1]
    found, written, checksum = 0, 0, u64(0)
    # Every cell before the scan has been tried since it last changed, or is on the stack.
    for scan in range(len(cells)):
        stack[0], height = scan, 1
        while height and found < len(weights):
            height -= 1
            at = stack[height]
            place = places[at] if len(places) else at
            length, first, second = _lone_key(cells[at], place, salts, geometry, limbs)
            if length < 0:
                continue
            for j in range(length):
                limb, byte = (0, length - 1 - j) if word_bytes else (j // LIMB, j % LIMB)
                data[written + j] = limbs[limb] >> u64(8 * byte)
            weight = i64(cells[at, COUNT])
            lengths[found], weights[found], homes[found] = length, weight, place
            found, written = found + 1, written + length
            term = field.multiply(field.reduce(second), field.from_signed(weight))
            checksum = field.add(checksum, term)
            planes = LIMBS + 1 + (0 if word_bytes else length // LIMB)
            for plane in range(planes):
                lone[plane], cells[at, plane] = cells[at, plane], 0
            for row in range(rows if place < rows * width else 0):
                line = _line_of(places, cell_of(first, second, row, width))
                if line < 0:  # one of the key's cells is empty
                    return -1, checksum
                if line == at:
                    continue
                other = u64(line)
                cells[other, COUNT] -= lone[COUNT]
                for plane in range(CHECK, planes):
                    cells[other, plane] = field.subtract(cells[other, plane], lone[plane])
                if other < u64(scan) and cells[other, COUNT]:
                    stack[height] = other
                    height += 1
    return found, checksum
