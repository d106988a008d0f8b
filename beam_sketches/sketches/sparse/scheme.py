"""The cells of SparseSketch, and how updates reach them."""

import dataclasses
from functools import cached_property

import numpy as np

from beam_sketches.core import field, parameters
from beam_sketches.core.hashing import bucket, mix, salts
from beam_sketches.core.jit import Bytes, Ints, Words, helper, i64, kernel, load_word, u64
from beam_sketches.core.key_batch import Keys
from beam_sketches.core.scheme import MAX_COUNTERS, GrowingScheme
from beam_sketches.sketches import census
from beam_sketches.sketches.sparse.sizing import MAX_ROWS

MAX_CAPACITY = 50_000_000
LIMB = 7
COUNT, CHECK, LIMBS = 0, 1, 2  # the planes of the table; more limbs follow the first
_BLOCK = 200  # lines of a power of two would fight for the same sets of the cache
_PLACES = 3 + field.LANES  # the scratch lines: two hashes, lengths, lanes, then one for each row
_CENSUS_BUCKETS = 16
CENSUS = census.LEVELS * _CENSUS_BUCKETS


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
        return CENSUS + self.integers * (LIMBS + key_bytes // LIMB + 1)

    def add(self, table: Ints, batch: Keys, weights: Ints) -> None:
        counts, tally, rest = self.split(table[: self.extent(batch)])
        planes = rest.view(np.uint64).reshape(-1, self.integers)
        groups = -(-(1 + len(planes)) // field.LANES)
        # A copy with each cell's sums side by side pays once most cells get several updates.
        copied = self.integers if self.rows * len(batch) >= 2 * self.integers else 0
        cells = _aligned_zeros(groups * copied * field.LANES).reshape(groups, copied * field.LANES)
        terms = np.zeros((groups * field.LANES, _BLOCK), dtype=np.uint64)
        scratch = np.empty((_PLACES + self.rows, _BLOCK), dtype=np.uint64)
        keys = batch.data, batch.starts, batch.ends
        tables = counts, tally.view(np.uint64), planes, cells
        _add(*tables, *keys, weights, self.salts, self.rows, terms, scratch)

    def cells_of(self, batch: Keys, weights: Ints) -> tuple[Words, Ints]:
        """The cells that a batch alone gives, each a line, and their rising places."""
        planes = LIMBS + batch.longest // LIMB + 1
        terms = np.empty((planes, len(batch)), dtype=np.uint64)
        scratch = np.empty((_PLACES + self.rows, len(batch)), dtype=np.uint64)
        keys = batch.data, batch.starts, batch.ends
        _prepare(*keys, weights, self.salts, self.width, planes, terms, scratch)
        places, lines = np.unique(scratch[_PLACES:].view(np.int64).ravel(), return_inverse=True)
        cells = np.zeros((len(places), planes), dtype=np.uint64)
        _collect(cells, lines, terms)
        return cells, places

    def split(self, table: Ints) -> tuple[Ints, Ints, Ints]:
        end = self.integers + CENSUS
        return table[: self.integers], table[self.integers : end], table[end:]


def _aligned_zeros(count: int) -> Words:
    """No group of lanes straddles two cache lines."""
    words = np.zeros(count + field.LANES, dtype=np.uint64)
    return words[-words.__array_interface__["data"][0] // 8 % field.LANES :][:count]


@helper
def _limb(word: int, left: int) -> int:
    """Seven bytes of the key, which is followed by a byte 1 and then zeros."""
    end = u64(1) << u64(8 * min(max(left, 0), LIMB))
    limb = (word & (end - u64(1))) | (end if left < LIMB else u64(0))
    return limb if left >= 0 else u64(0)


@helper
def absorb(first: int, second: int, limb: int) -> tuple[int, int]:
    """Two independent hashes: with one, 10 million keys would collide too often."""
    return mix(first ^ limb), mix(second + limb)


@helper
def cell_of(first: int, second: int, row: int, width: int) -> int:
    return _place(first + u64(row) * second, row, width)


@helper
def _place(hashed: int, row: int, width: int) -> int:
    return u64(row * width) + bucket(mix(hashed), width & 0xFFFFFFFF)  # a cheaper product


@helper
def _read_keys(
    data: Bytes, begins: Ints, stops: Ints, planes: int, terms: Words, scratch: Words
) -> None:
    """Write the keys' limbs to ``terms``, and absorb them into the two hashes in ``scratch``."""
    firsts, seconds, lengths = scratch[0], scratch[1], scratch[2]
    for i in range(len(begins)):
        lengths[i] = stops[i] - begins[i]
    for plane in range(LIMBS, planes):
        limbs, offset = terms[plane], (plane - LIMBS) * LIMB
        for i in range(len(begins)):
            limbs[i] = load_word(data, begins[i] + offset)
        for i in range(len(begins)):
            left = i64(lengths[i]) - offset
            limbs[i] = _limb(limbs[i], left)
            first, second = absorb(firsts[i], seconds[i], limbs[i])
            firsts[i] = first if left >= 0 else firsts[i]
            seconds[i] = second if left >= 0 else seconds[i]


@helper
def _weigh(line: Words, amounts: Ints, magnitudes: int) -> None:
    """Multiply by minus the weights: subtracting a term takes fewer steps than adding one."""
    if magnitudes >> u64(24):
        for i in range(len(amounts)):
            line[i] = u64(field.PRIME) - field.multiply(line[i], field.from_signed(amounts[i]))
        return
    if magnitudes > u64(1):
        for i in range(len(amounts)):
            line[i] = field.multiply_small(line[i], u64(abs(amounts[i])))
    for i in range(len(amounts)):
        negated = u64(field.PRIME) - line[i] if amounts[i] else u64(0)
        line[i] = line[i] if amounts[i] < 0 else negated


@kernel
def _prepare(
    data: Bytes,
    starts: Ints,
    ends: Ints,
    amounts: Ints,
    salts: Words,
    width: int,
    planes: int,
    terms: Words,
    scratch: Words,
) -> None:
    """For each update, write what to subtract from each plane, and its cell in each row."""
    firsts, seconds, sums, checks = scratch[0], scratch[1], scratch[2], terms[CHECK]
    count, magnitudes = len(amounts), u64(0)
    for i in range(count):
        firsts[i], seconds[i] = salts[0], salts[1]
    _read_keys(data, starts[:count], ends, planes, terms, scratch)
    for i in range(count):
        checks[i], terms[COUNT, i] = field.reduce(seconds[i]), u64(0) - u64(amounts[i])
        magnitudes |= u64(abs(amounts[i]))
        sums[i] = firsts[i]
    for plane in range(CHECK, planes):
        _weigh(terms[plane], amounts, magnitudes)
    for row in range(len(scratch) - _PLACES):
        places = scratch[_PLACES + row]
        for i in range(count):
            places[i] = _place(sums[i], row, width)
            sums[i] += seconds[i]


@kernel
def _collect(cells: Words, lines: Ints, terms: Words) -> None:
    for at, line in enumerate(lines):
        i = at % terms.shape[1]
        cells[line, COUNT] -= terms[COUNT, i]
        for plane in range(CHECK, len(terms)):
            cells[line, plane] = field.subtract(cells[line, plane], terms[plane, i])


@kernel
def _add(
    counts: Ints,
    tally: Words,
    planes: Words,
    cells: Words,
    data: Bytes,
    starts: Ints,
    ends: Ints,
    weights: Ints,
    salts: Words,
    rows: int,
    terms: Words,
    scratch: Words,
) -> None:
    """``planes`` starts at the checks, and ``terms`` has a line for every plane of a cell.

    ``cells`` has no columns, or else a line of zeros for each group of four planes.
    """
    width, used = len(counts) // rows, 1 + len(planes)
    firsts = scratch[0]
    lanes, checks = scratch.reshape(-1)[3 * _BLOCK :], terms[CHECK]
    for start in range(0, len(starts), _BLOCK):
        amounts = weights[start : start + _BLOCK]
        count = len(amounts)
        _prepare(data, starts[start:], ends[start:], amounts, salts, width, used, terms, scratch)
        for i in range(count):
            cell = census.cell_of(firsts[i], _CENSUS_BUCKETS)
            tally[cell] = field.subtract(tally[cell], checks[i])
        for group in range(len(cells)):
            sums, first = cells[group], group * field.LANES
            if len(sums):
                for i in range(count):
                    for lane in range(field.LANES):
                        lanes[u64(field.LANES * i + lane)] = terms[u64(first + lane), i]
            for row in range(rows):
                places = scratch[_PLACES + row]
                if len(sums):
                    gap = u64(field.GAP if group else 0)  # counts are plain integers
                    for i in range(count):
                        field.subtract_lanes(sums, places[i], lanes, u64(i), gap)
                    continue
                for i in range(0 if group else count):
                    counts[places[i]] += amounts[i]
                for plane in range(max(first, CHECK), min(first + field.LANES, used)):
                    target, line = planes[plane - CHECK], terms[plane]
                    for i in range(count):
                        target[places[i]] = field.subtract(target[places[i]], line[i])
    if cells.shape[1]:
        for i in range(len(counts)):
            counts[i] += i64(cells[0, u64(field.LANES * i)])
        for plane in range(CHECK, used):
            target, sums = planes[plane - CHECK], cells[plane // field.LANES, plane % field.LANES :]
            for i in range(len(counts)):
                target[i] = field.add(target[i], sums[u64(field.LANES * i)])
