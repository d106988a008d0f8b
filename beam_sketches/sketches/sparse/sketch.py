"""SparseSketch: exact recovery of the keys with a non-zero net weight.

This is Gilbert and Strauss's Theorem 16: isolate a key in a bucket, identify it, verify it,
subtract it, repeat. Their bit tests of one bucket pack into a few sums, which make a *cell*:

    Σ weight,   Σ weight · check(key),   Σ weight · limb, for each 7-byte limb of the key.

All but the first are taken in a prime field, so the weight of a lone key divides out. A small
census of the keys goes with the cells, so that an overfull sketch can say what capacity would do.
"""

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np

from beam_sketches.core import field, parameters
from beam_sketches.core.counters import Entries
from beam_sketches.core.errors import CapacityExceededError, CorruptSketchError
from beam_sketches.core.hashing import bucket, mix, salts
from beam_sketches.core.jit import Bytes, Ints, Words, frozen, helper, i64, kernel, load_word, u64
from beam_sketches.core.key_batch import Keys
from beam_sketches.core.linear import LinearSketch
from beam_sketches.core.scheme import MAX_COUNTERS, GrowingScheme, key_fields
from beam_sketches.sketches import census
from beam_sketches.sketches.sparse.sizing import MAX_ROWS, shape_for

MAX_CAPACITY = 50_000_000
_LIMB = 7
_COUNT, _CHECK, _LIMBS = 0, 1, 2  # the planes of the table; more limbs follow the first
_BLOCK = 256
_CENSUS_BUCKETS = 16
_CENSUS = census.LEVELS * _CENSUS_BUCKETS
_CENSUS_MARGIN = 1.5  # 2.4 of its standard errors


@dataclasses.dataclass(frozen=True, kw_only=True)
class SparseScheme(GrowingScheme):
    """The table: the plane of counts, the census, the other planes; each ``rows`` by ``width``."""

    capacity: int
    failure_probability: float
    rows: int
    width: int

    shape_fields = ("rows", "width")

    def validate(self) -> None:
        parameters.integer("capacity", self.capacity, 1, MAX_CAPACITY)
        parameters.failure_probability(self.failure_probability)
        parameters.integer("rows", self.rows, 1, MAX_ROWS)
        parameters.integer("width", self.width, 1, MAX_COUNTERS)

    @cached_property
    def salts(self) -> Words:
        return salts(self.seed, "sparse", 2)

    @property
    def integers(self) -> int:
        return self.rows * self.width

    def counters_for(self, key_bytes: int) -> int:
        return _CENSUS + self.integers * (_LIMBS + key_bytes // _LIMB + 1)

    def add(self, table: Ints, batch: Keys, weights: Ints) -> None:
        counts, tally, rest = self.split(table[: self.extent(batch)])
        planes = rest.view(np.uint64).reshape(-1, self.integers)
        terms = np.empty((1 + len(planes), _BLOCK), dtype=np.uint64)
        scratch = np.empty((3, _BLOCK), dtype=np.uint64)
        keys = batch.data, batch.starts, batch.ends
        tables = counts, tally.view(np.uint64), planes
        _add(*tables, *keys, weights, self.salts, self.rows, terms, scratch)

    def split(self, table: Ints) -> tuple[Ints, Ints, Ints]:
        end = self.integers + _CENSUS
        return table[: self.integers], table[self.integers : end], table[end:]


@helper
def _limb(data: Bytes, at: int, left: int) -> int:
    """Seven bytes of the key, which is followed by a byte 1 and then zeros."""
    if left < 0:
        return u64(0)
    end = u64(1) << u64(8 * min(left, _LIMB))
    return (load_word(data, at) & (end - u64(1))) | (end if left < _LIMB else u64(0))


@helper
def _absorb(first: int, second: int, limb: int) -> tuple[int, int]:
    """Two independent hashes: with one, 10 million keys would collide too often."""
    return mix(first ^ limb), mix(second + limb)


@helper
def _cell(first: int, second: int, row: int, width: int) -> int:
    return u64(row * width) + bucket(mix(first + u64(row) * second), width)


@kernel
def _add(
    counts: Ints,
    tally: Words,
    planes: Words,
    data: Bytes,
    starts: Ints,
    ends: Ints,
    weights: Ints,
    salts: Words,
    rows: int,
    terms: Words,
    scratch: Words,
) -> None:
    """``planes`` starts at the checks, and ``terms`` has a line for every plane of a cell."""
    width = len(counts) // rows
    firsts, seconds, cells = scratch[0], scratch[1], scratch[2]
    for start in range(0, len(starts), _BLOCK):
        begins, stops = starts[start : start + _BLOCK], ends[start : start + _BLOCK]
        amounts, count = weights[start : start + _BLOCK], len(begins)
        for i in range(count):
            firsts[i], seconds[i] = salts[0], salts[1]
        for plane in range(_LIMBS, len(terms)):
            limbs, offset = terms[plane], (plane - _LIMBS) * _LIMB
            for i in range(count):
                limbs[i] = _limb(data, begins[i] + offset, stops[i] - begins[i] - offset)
            for i in range(count):
                first, second = _absorb(firsts[i], seconds[i], limbs[i])
                within = stops[i] - begins[i] >= offset
                firsts[i] = first if within else firsts[i]
                seconds[i] = second if within else seconds[i]
        checks, unit = terms[_CHECK], True
        for i in range(count):
            checks[i] = field.reduce(seconds[i])
            unit &= amounts[i] == 1
        for plane in range(_CHECK, len(terms)):
            line = terms[plane]
            if not unit:
                for i in range(count):
                    line[i] = field.multiply(line[i], field.from_signed(amounts[i]))
            for i in range(count):  # negated once, since subtracting takes fewer steps
                line[i] = u64(field.PRIME) - line[i]
        for i in range(count):
            cell = census.cell_of(firsts[i], _CENSUS_BUCKETS)
            tally[cell] = field.subtract(tally[cell], checks[i])
        for row in range(rows):
            for i in range(count):
                cells[i] = _cell(firsts[i], seconds[i], row, width)
            checked, sums, line = planes[0], planes[1], terms[_LIMBS]
            for i in range(count):  # the planes that every key has
                cell = cells[i]
                counts[cell] += amounts[i]
                checked[cell] = field.subtract(checked[cell], checks[i])
                sums[cell] = field.subtract(sums[cell], line[i])
            for plane in range(_LIMBS + 1, len(terms)):
                sums, line = planes[plane - _CHECK], terms[plane]
                for i in range(count):
                    sums[cells[i]] = field.subtract(sums[cells[i]], line[i])


@helper
def _lone_key(cell: Words, salts: Words, limbs: Words) -> tuple[int, int, int]:
    """If the cell holds one key: its number of limbs, left in ``limbs``, and its two hashes."""
    first, second = salts[0], salts[1]
    weight = i64(cell[_COUNT])
    used = len(limbs) if weight else 0
    while used and not cell[_LIMBS + used - 1]:
        used -= 1
    inverse = field.inverse(weight)
    for j in range(used):
        limbs[j] = field.multiply(cell[_LIMBS + j], inverse) if weight != 1 else cell[_LIMBS + j]
        if limbs[j] >> u64(8 * _LIMB):
            return 0, first, second
        first, second = _absorb(first, second, limbs[j])
    check = field.multiply(field.reduce(second), field.from_signed(weight))
    return (used if check == cell[_CHECK] else 0), first, second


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
    rows: int,
    width: int,
    data: Bytes,
    lengths: Ints,
    weights: Ints,
    stack: Ints,
    scratch: Words,
) -> int:
    """Subtract lone keys until none is left, and return how many were written out, or -1."""
    limbs, lone = scratch[0, _LIMBS:], scratch[1]
    found = written = 0
    # Every cell before the scan has been tried since it last changed, or is on the stack.
    for scan in range(len(cells)):
        stack[0], height = scan, 1
        while height and found < len(weights):
            height -= 1
            at = stack[height]
            used, first, second = _lone_key(cells[at], salts, limbs)
            place = places[at] if len(places) else at
            if not used or _cell(first, second, place // width, width) != u64(place):
                continue
            tail, last = 0, limbs[used - 1]
            while last > u64(0xFF):
                tail, last = tail + 1, last >> u64(8)
            if last != u64(1):
                continue
            length = (used - 1) * _LIMB + tail
            for j in range(length):
                data[written + j] = limbs[j // _LIMB] >> u64(8 * (j % _LIMB))
            lengths[found], weights[found] = length, i64(cells[at, _COUNT])
            found, written = found + 1, written + length
            for plane in range(_LIMBS + used):
                lone[plane] = cells[at, plane]
            for row in range(rows):
                line = _line_of(places, _cell(first, second, row, width))
                if line < 0:  # one of the key's cells is empty
                    return -1
                other = u64(line)
                cells[other, _COUNT] -= lone[_COUNT]
                for plane in range(_CHECK, _LIMBS + used):
                    cells[other, plane] = field.subtract(cells[other, plane], lone[plane])
                if other < u64(scan) and cells[other, _COUNT]:
                    stack[height] = other
                    height += 1
    return found


class SparseSketch(LinearSketch[SparseScheme], kind="sparse", scheme=SparseScheme):
    """The exact net weight of every key that is still active, if at most ``capacity`` are.

    Any number of keys may come and go meanwhile. For each input within the capacity, ``recover``
    succeeds except with ``failure_probability`` over the seed (proved for ideal hashes). An answer
    is returned only if it explains every cell, so on any input it is right or an error, short
    of a 64-bit hash collision.

    ``key_type`` is int, a NumPy integer type, str, bytes, uuid.UUID or a tuple of these.
    ``max_key_bytes`` limits str and bytes keys; short keys cost no more under a higher limit.
    """

    __slots__ = ()

    def __init__(
        self,
        capacity: int = 1000,
        *,
        key_type: Any = int,
        max_key_bytes: int = 64,
        failure_probability: float = 1e-6,
        seed: int = 0,
    ) -> None:
        capacity = parameters.integer("capacity", capacity, 1, MAX_CAPACITY)
        failure_probability = parameters.failure_probability(failure_probability)
        rows, width = shape_for(capacity, failure_probability)
        super().__init__(
            SparseScheme(
                capacity=capacity,
                failure_probability=failure_probability,
                seed=parameters.seed(seed),
                rows=rows,
                width=width,
                **key_fields(key_type, max_key_bytes),
            )
        )

    def recover(self) -> dict[Any, int]:
        """``{key: net weight}`` for every key whose net weight is not zero.

        The order is arbitrary, but the same for equal sketches. Raises CapacityExceededError if
        not all keys decode.
        """
        scheme, state = self._scheme, self._settled()
        if state.listed:
            cells, places, tally = _filled_cells(scheme, state.entries())
        else:
            counts, tally, rest = scheme.split(state.read())
            cells, places = _cell_major(counts, rest), np.empty(0, dtype=np.int64)
        most = np.count_nonzero(cells[:, _CHECK] | cells[:, _COUNT])  # a key empties a cell
        data = np.empty(most * _LIMB * (cells.shape[1] - _LIMBS), dtype=np.uint8)
        lengths, weights = np.empty((2, most), dtype=np.int64)
        stack = np.empty(most * scheme.rows + 1, dtype=np.int64)
        scratch = np.empty((2, cells.shape[1]), dtype=np.uint64)
        hashing = scheme.salts, scheme.rows, scheme.width
        found = _peel(cells, places, *hashing, data, lengths, weights, stack, scratch)
        if found < 0:
            raise CorruptSketchError("the counters contradict each other")

        keys = scheme.codec.decode(Keys.of_lengths(frozen(data), lengths[:found]))
        answer = dict(zip(keys, weights[:found].tolist(), strict=True))
        if cells.any():
            raise _overfull(scheme.capacity, answer, census.estimate(tally))
        if len(answer) != found or sum(answer.values()) != state.total:
            raise CorruptSketchError("the counters contradict each other")
        return answer


def _overfull(capacity: int, partial: dict[Any, int], estimate: int) -> CapacityExceededError:
    estimate = max(estimate, capacity + 1, len(partial) + 2)
    enough = round(float(f"{estimate * _CENSUS_MARGIN:.2g}"))
    return CapacityExceededError(
        f"about {estimate:,} keys are active, too many for a capacity of {capacity:,}; "
        f"build the sketch with a larger capacity of {enough:,}",
        partial,
        estimate,
    )


def _filled_cells(scheme: SparseScheme, entries: Entries) -> tuple[Words, Ints, Ints]:
    """The cells that are not empty, their places, and the census, with no table in between."""
    positions, values = entries
    beyond = positions - scheme.integers
    counted = (beyond >= 0) & (beyond < _CENSUS)
    tally = np.zeros(_CENSUS, dtype=np.int64)
    tally[beyond[counted]] = values[counted]
    planes, filled = np.divmod((positions - _CENSUS * (beyond >= 0))[~counted], scheme.integers)
    places, lines = np.unique(filled, return_inverse=True)
    cells = np.zeros((len(places), 1 + planes.max(initial=_LIMBS)), dtype=np.uint64)
    cells[lines, planes] = values[~counted].view(np.uint64)
    return cells, places, tally


def _cell_major(counts: Ints, rest: Ints) -> Words:
    """A copy in which a cell's planes lie together, since peeling jumps from cell to cell."""
    planes = [counts, *(rest[at : at + len(counts)] for at in range(0, len(rest), len(counts)))]
    cells = np.zeros((len(counts), len(planes)), dtype=np.uint64)
    for plane, sums in enumerate(planes):
        cells[: len(sums), plane] = sums.view(np.uint64)
    return cells
