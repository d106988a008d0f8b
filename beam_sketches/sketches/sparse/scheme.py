"""The cells of SparseSketch and ActiveKeySketch, and how updates reach them.

A *cell* is a few sums over the keys that hash to it: of the weights, of weight times a *check*
hash, and of weight times each *limb*, which is a piece of the key that fits in the prime field.
A *plane* is one of these sums for all cells. Each key has one cell in each *row*.

The *census* is a few more counters, from which ``sketches.census`` estimates the number of keys. A
cell's *place* is its number, counted through all the rows. To keep "row" for the table, a row of a
NumPy array is called a *line*.
"""

import dataclasses
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from beam_sketches.core import field, parameters
from beam_sketches.core.conversion import HashedRows, TableLayout, table_layout
from beam_sketches.core.hashing import bucket, mix, salts
from beam_sketches.core.jit import Bytes, Ints, Words, frozen, helper, i64, kernel, load_word, u64
from beam_sketches.core.key_batch import Keys
from beam_sketches.core.scheme import MAX_COUNTERS, GrowingScheme
from beam_sketches.sketches import census
from beam_sketches.sketches.sparse.sizing import MAX_ROWS

MAX_CAPACITY = 50_000_000
LIMB = 7  # bytes
COUNT, CHECK, LIMBS = 0, 1, 2  # the planes of the table; more limbs follow the first
# Updates at a time. With a power of two, the lines of scratch would evict each other from cache.
_BLOCK = 200
# The lines of the kernels' scratch array are: the keys' two hashes, their lengths, LANES lines for
# vector operations, and from _PLACES on the keys' cells in each row.
_PLACES = 3 + field.LANES
_CENSUS_BUCKETS = 16


class Geometry(NamedTuple):
    """What the kernels must know of a table. The defaults are SparseSketch's."""

    rows: int
    width: int
    sample_buckets: int = 0
    """If not 0, one more row holds the sample. It has a census's levels, of this many cells."""

    check_shift: int = 0
    """How many low bits of the check are dropped, so that it stores in fewer bytes.

    The census is then a single sum of whole checks, against which an answer is verified.
    """

    word_bytes: int = 0
    """If not 0, every key has this length, and is one limb: its bytes as a big-endian number."""


PlainGeometry = tuple[int, int, int, int, int]
"""``geometry[:]``. Kernels take a plain tuple, which numba passes far faster than a named one."""


class CellSums(NamedTuple):
    """Cells laid out for peeling, with each one's sums side by side."""

    sums: Words
    """A line for each cell, with a column for each plane."""

    places: Ints
    """The cell of each line, rising. Empty if every cell has a line."""

    census: Ints


@dataclasses.dataclass(frozen=True, kw_only=True)
class SparseScheme(GrowingScheme):
    """The table is the plane of counts, the census, then the other planes."""

    capacity: int
    failure_probability: float
    rows: int
    width: int

    shape_fields: ClassVar[tuple[str, ...]] = ("rows", "width")
    census_size: ClassVar[int] = census.LEVELS * _CENSUS_BUCKETS

    def validate(self) -> None:
        parameters.integer("capacity", self.capacity, 1, MAX_CAPACITY)
        parameters.failure_probability(self.failure_probability)
        parameters.integer("rows", self.rows, 1, MAX_ROWS)
        parameters.integer("width", self.width, 1, MAX_COUNTERS)

    @cached_property
    def salts(self) -> Words:
        return salts(self.seed, "sparse", 2)

    @cached_property
    def geometry(self) -> Geometry:
        return Geometry(self.rows, self.width)

    @property
    def integers(self) -> int:
        return self.rows * self.width + census.LEVELS * self.geometry.sample_buckets

    def planes_for(self, key_bytes: int) -> int:
        return LIMBS + 1 + (0 if self.geometry.word_bytes else key_bytes // LIMB)

    def counters_for(self, key_bytes: int) -> int:
        return self.census_size + self.integers * self.planes_for(key_bytes)

    def add(self, table: Ints, batch: Keys, weights: Ints) -> None:
        counts, census_sums, rest = self.split(table[: self.extent(batch)])
        planes = rest.view(np.uint64).reshape(-1, self.integers)
        groups = -(-(1 + len(planes)) // field.LANES)
        # A copy with each cell's sums side by side pays once most cells get several updates.
        copied = self.rows * self.width if len(batch) >= 2 * self.width else 0
        cells = _aligned_zeros(groups * copied * field.LANES).reshape(groups, copied * field.LANES)
        terms = np.zeros((groups * field.LANES + 1, _BLOCK), dtype=np.uint64)
        keys = batch.data, batch.starts, batch.ends
        tables = counts, census_sums.view(np.uint64), planes, cells
        _add(*tables, *keys, weights, self.salts, self.geometry[:], terms, self._scratch(_BLOCK))

    def cells_of(self, batch: Keys, weights: Ints) -> CellSums:
        """The cells that a batch alone gives, with no table in between."""
        terms, scratch = self._prepared(batch, weights)
        places, lines = np.unique(scratch[_PLACES:].view(np.int64).ravel(), return_inverse=True)
        sums = np.zeros((len(places), len(terms) - 1), dtype=np.uint64)
        census_sums = np.zeros(self.census_size, dtype=np.uint64)
        _collect(sums, census_sums, lines, scratch[0], terms)
        return CellSums(sums, places, census_sums.view(np.int64))

    def places_of(self, batch: Keys) -> Ints:
        """For each row, the cell of each key."""
        _, scratch = self._prepared(batch, frozen(np.ones(len(batch), dtype=np.int64)))
        return scratch[_PLACES:].view(np.int64)

    def split(self, table: Ints) -> tuple[Ints, Ints, Ints]:
        """The counts, the census, and the other planes."""
        end = self.integers + self.census_size
        return table[: self.integers], table[self.integers : end], table[end:]

    def _scratch(self, updates: int) -> Words:
        rows = self.rows + bool(self.geometry.sample_buckets)
        return np.empty((_PLACES + rows, updates), dtype=np.uint64)

    def _prepared(self, batch: Keys, weights: Ints) -> tuple[Words, Words]:
        """The ``terms`` and ``scratch`` that ``_prepare`` writes for a whole batch."""
        planes = self.planes_for(batch.longest)
        terms = np.empty((planes + 1, len(batch)), dtype=np.uint64)
        scratch = self._scratch(len(batch))
        keys = batch.data, batch.starts, batch.ends
        _prepare(*keys, weights, self.salts, self.geometry[:], planes, terms, scratch)
        return terms, scratch


@table_layout.register
def sparse_layout(scheme: SparseScheme, key_bytes: int) -> TableLayout:
    blocks = []
    for plane in range(scheme.planes_for(key_bytes)):
        blocks.append(HashedRows(f"sums {plane}" if plane else "cells", scheme.rows, scheme.width))
        if buckets := scheme.geometry.sample_buckets:
            blocks.append(HashedRows(f"sums {plane} of the sample", census.LEVELS, buckets))
        if plane == COUNT:
            blocks.append(HashedRows("census", 1, scheme.census_size))
    return TableLayout(blocks, advice="recover() its keys and update the template with them")


def _aligned_zeros(count: int) -> Words:
    """Zeros that are aligned in memory, so that no group of lanes straddles two cache lines."""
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
def sample_cell_of(first: int, second: int, buckets: int) -> int:
    return census.cell_of(mix(first - second), buckets)


@helper
def check_of(second: int, check_shift: int) -> int:
    return field.reduce(second >> u64(check_shift))


@helper
def _byte_swapped(x: int) -> int:
    x = ((x & u64(0x00FF00FF00FF00FF)) << u64(8)) | ((x >> u64(8)) & u64(0x00FF00FF00FF00FF))
    x = ((x & u64(0x0000FFFF0000FFFF)) << u64(16)) | ((x >> u64(16)) & u64(0x0000FFFF0000FFFF))
    return (x << u64(32)) | (x >> u64(32))


@helper
def _read_words(data: Bytes, begins: Ints, word_bytes: int, limbs: Words, scratch: Words) -> None:
    """As ``_read_keys``, for keys that are each one limb."""
    firsts, seconds = scratch[0], scratch[1]
    for i in range(len(begins)):
        limbs[i] = load_word(data, begins[i])
    for i in range(len(begins)):
        word = _byte_swapped(limbs[i]) >> u64(64 - 8 * word_bytes)
        firsts[i], seconds[i] = absorb(firsts[i], seconds[i], word)
        limbs[i] = field.reduce(word)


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
    geometry: PlainGeometry,
    planes: int,
    terms: Words,
    scratch: Words,
) -> None:
    """For each update, write what to subtract from each plane, and its cell in each row.

    If checks are shortened, the line of ``terms`` after the planes gets the whole ones.
    """
    rows, width, sample_buckets, check_shift, word_bytes = geometry
    firsts, seconds, sums = scratch[0], scratch[1], scratch[2]
    checks, whole_checks = terms[CHECK], terms[planes]
    count, magnitudes = len(amounts), u64(0)
    for i in range(count):
        firsts[i], seconds[i] = salts[0], salts[1]
    if word_bytes:
        _read_words(data, starts[:count], word_bytes, terms[LIMBS], scratch)
    else:
        _read_keys(data, starts[:count], ends, planes, terms, scratch)
    for i in range(count):
        checks[i], terms[COUNT, i] = check_of(seconds[i], check_shift), u64(0) - u64(amounts[i])
        magnitudes |= u64(abs(amounts[i]))
        sums[i] = firsts[i]
    for i in range(count if check_shift else 0):
        whole_checks[i] = field.reduce(seconds[i])
    for plane in range(CHECK, planes + (check_shift > 0)):
        _weigh(terms[plane], amounts, magnitudes)
    for row in range(rows):
        places = scratch[_PLACES + row]
        for i in range(count):
            places[i] = _place(sums[i], row, width)
            sums[i] += seconds[i]
    if sample_buckets:
        places = scratch[_PLACES + rows]
        for i in range(count):
            places[i] = u64(rows * width) + sample_cell_of(firsts[i], seconds[i], sample_buckets)


@helper
def _add_to_census(census_sums: Words, firsts: Words, checks: Words, whole_checks: Words) -> None:
    if len(census_sums) == 1:
        total = census_sums[0]
        for i in range(len(firsts)):
            total = field.subtract(total, whole_checks[i])
        census_sums[0] = total
        return
    for i in range(len(firsts)):
        cell = census.cell_of(firsts[i], _CENSUS_BUCKETS)
        census_sums[cell] = field.subtract(census_sums[cell], checks[i])


@kernel
def _collect(cells: Words, census_sums: Words, lines: Ints, firsts: Words, terms: Words) -> None:
    planes = cells.shape[1]
    _add_to_census(census_sums, firsts, terms[CHECK], terms[planes])
    for at, line in enumerate(lines):
        i = at % terms.shape[1]
        cells[line, COUNT] -= terms[COUNT, i]
        for plane in range(CHECK, planes):
            cells[line, plane] = field.subtract(cells[line, plane], terms[plane, i])


@kernel
def _add(
    counts: Ints,
    census_sums: Words,
    planes: Words,
    cells: Words,
    data: Bytes,
    starts: Ints,
    ends: Ints,
    weights: Ints,
    salts: Words,
    geometry: PlainGeometry,
    terms: Words,
    scratch: Words,
) -> None:
    """``planes`` starts at the checks, and ``terms`` has a line for every plane, and one more.

    ``cells`` has no columns, or else a line of zeros for each group of four planes. The rows are
    then summed there, four planes at once, and added to the table at the end. The sample's row
    never is: most of its cells get no update.
    """
    rows, width, used = geometry[0], geometry[1], 1 + len(planes)
    lanes = scratch.reshape(-1)[3 * _BLOCK :]
    for start in range(0, len(starts), _BLOCK):
        amounts = weights[start : start + _BLOCK]
        count = len(amounts)
        _prepare(data, starts[start:], ends[start:], amounts, salts, geometry, used, terms, scratch)
        _add_to_census(census_sums, scratch[0, :count], terms[CHECK], terms[used])
        for group in range(len(cells)):
            sums, first = cells[group], group * field.LANES
            if len(sums):
                for i in range(count):
                    for lane in range(field.LANES):
                        lanes[u64(field.LANES * i + lane)] = terms[u64(first + lane), i]
            for row in range(len(scratch) - _PLACES):
                places = scratch[_PLACES + row]
                if len(sums) and row < rows:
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
        for i in range(rows * width):
            counts[i] += i64(cells[0, u64(field.LANES * i)])
        for plane in range(CHECK, used):
            target, sums = planes[plane - CHECK], cells[plane // field.LANES, plane % field.LANES :]
            for i in range(rows * width):
                target[i] = field.add(target[i], sums[u64(field.LANES * i)])
