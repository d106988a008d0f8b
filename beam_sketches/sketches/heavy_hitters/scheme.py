"""The counters of HeavyHitterSketch: a count-min table for whole keys, and one for each length
of prefix.

With no negative net weight, a counter is at least the weight of everything hashed to it. So a
heavy key's prefixes all look heavy, and a walk down the prefix tree cannot miss it. The table of
whole keys has more rows; it marks where keys end and weeds out what the walk found by accident.
"""

import dataclasses
import math
from functools import cached_property

import numpy as np

from beam_sketches.core import parameters
from beam_sketches.core.conversion import HashedRows, TableLayout, table_layout
from beam_sketches.core.errors import InvalidParameterError
from beam_sketches.core.hashing import mix, salts
from beam_sketches.core.jit import Bytes, Ints, Words, helper, i64, kernel, load_word, u64
from beam_sketches.core.key_batch import Keys
from beam_sketches.core.repeats import consolidate_keys
from beam_sketches.core.scheme import GrowingScheme

SYMBOLS = 256
PREFIX_ROWS = 3
BUCKETS_PER_HITTER = 8
_FIELD_BITS = 21  # one hash serves three rows
_MAX_WIDTH = 1 << (_FIELD_BITS - 1)
_MAX_KEY_ROWS = 64
_BLOCK = 16384


@dataclasses.dataclass(frozen=True, kw_only=True)
class HeavyScheme(GrowingScheme):
    """The table: ``key_rows`` rows, a counter for each first byte, then three rows a length."""

    threshold: float
    failure_probability: float
    width: int
    key_rows: int

    shape_fields = ("width", "key_rows")

    def validate(self) -> None:
        parameters.fraction("threshold", self.threshold)
        parameters.failure_probability(self.failure_probability)
        parameters.integer("width", self.width, BUCKETS_PER_HITTER, _MAX_WIDTH)
        parameters.integer("key_rows", self.key_rows, 1, _MAX_KEY_ROWS)

    @cached_property
    def salts(self) -> Words:
        """The hash of the empty prefix, then a salt for every three rows of whole keys."""
        return salts(self.seed, "heavy", 1 + -(-self.key_rows // 3))

    def counters_for(self, key_bytes: int) -> int:
        """Where the counters for prefixes of up to ``key_bytes`` end."""
        rows = self.key_rows + PREFIX_ROWS * max(key_bytes - 1, 0)
        return rows * self.width + SYMBOLS

    def add(self, table: Ints, batch: Keys, weights: Ints) -> None:
        self.add_part(table, 0, batch, weights)

    def add_part(self, part: Ints, start: int, batch: Keys, weights: Ints) -> None:
        """Add the batch to ``part``, a slice of the table that begins at counter ``start``.

        The slice must begin and end between two lengths of prefix.
        """
        head = part[: 0 if start else self.counters_for(1)]
        skipped = max(start - self.counters_for(1), 0) // (PREFIX_ROWS * self.width)
        batch, weights = consolidate_keys(batch, weights)
        scratch = np.empty((6, min(len(batch), _BLOCK)), dtype=np.int64)
        keys = batch.data, batch.starts, batch.ends
        tables = head, part[len(head) :], skipped
        _add(*tables, *keys, weights, self.salts, self.width, self.key_rows, scratch)


def frontier_limit(width: int) -> int:
    """The most prefixes of one length that a walk follows: over 16 times the worst mean."""
    return 4 * width + 4096


def shape_for(threshold: float, failure_probability: float, longest: int) -> tuple[int, int]:
    """The ``(width, key_rows)`` for which the guarantee is proved.

    A row has 8/threshold buckets or more. A key with an eighth of the threshold, of which there
    are at most 8/threshold, gets a wrong lower bound only if it lands in the fullest quarter of
    every row. A lighter one is reported only if it lands in the fullest seventh of every row, and
    the walk tries a bounded number of those.
    """
    if BUCKETS_PER_HITTER / threshold > _MAX_WIDTH:
        raise InvalidParameterError(f"threshold must be at least 1e-05, not {threshold!r}")
    width = max(math.ceil(BUCKETS_PER_HITTER / threshold), 64)
    tried = frontier_limit(width) * longest + 1
    rows = 1
    while width * 4.0**-rows + tried * 7.0**-rows > failure_probability:
        rows += 1
    return width, rows


@helper
def extend(state: int, symbol: int) -> int:
    """The hash of a prefix, from the hash of the prefix one byte shorter."""
    return mix(state + u64(symbol) + u64(0x9E3779B97F4A7C15))


@helper
def key_hash(state: int, salt: int) -> int:
    return mix(state ^ salt)


@helper
def bucket_in(row: int, hashed: int, width: int) -> int:
    """The bucket in row 0, 1 or 2 of the three that one hash serves."""
    bits = (hashed >> u64(_FIELD_BITS * row)) & u64((1 << _FIELD_BITS) - 1)
    return (bits * u64(width)) >> u64(_FIELD_BITS)


@kernel
def _scatter(rows: Ints, count: int, width: int, hashes: Ints, amounts: Ints) -> None:
    """Add the amounts to the first ``count`` rows, three at most."""
    if count == 3:  # three chains of additions hide one another's latency
        second, third = rows[width:], rows[2 * width :]
        for i in range(len(amounts)):
            hashed, amount = u64(hashes[i]), amounts[i]
            rows[bucket_in(0, hashed, width)] += amount
            second[bucket_in(1, hashed, width)] += amount
            third[bucket_in(2, hashed, width)] += amount
    else:
        for row in range(count):
            for i in range(len(amounts)):
                rows[u64(row * width) + bucket_in(row, u64(hashes[i]), width)] += amounts[i]


@kernel
def _add(
    table: Ints,
    levels: Ints,
    skipped: int,
    data: Bytes,
    starts: Ints,
    ends: Ints,
    weights: Ints,
    salts: Words,
    width: int,
    key_rows: int,
    scratch: Ints,
) -> None:
    """Add the keys to all the counters, or to the part of them that the caller holds.

    ``table`` is the rows of whole keys and the counters of first bytes, or is empty. ``levels`` is
    the rows for prefixes of ``skipped + 2`` bytes and up, for as many lengths as it has room.
    """
    # A block and a length at a time, so that the hashing vectorizes and a row stays in cache.
    states, cursors, stops, amounts = scratch[0], scratch[1], scratch[2], scratch[3]
    words, hashes = scratch[4], scratch[5]
    first_bytes, last = table[key_rows * width :], skipped + len(levels) // (PREFIX_ROWS * width)
    for start in range(0, len(starts), _BLOCK):
        count = min(_BLOCK, len(starts) - start)
        shortest = ends[start] - starts[start]
        for i in range(count):
            at = u64(start + i)
            states[i], cursors[i], stops[i] = salts[0], starts[at], ends[at] - starts[at]
            amounts[i] = weights[at]
            shortest = min(shortest, stops[i])
        live, length = count, 0
        while True:
            if length == shortest:  # move the keys that end here behind the live ones
                i, shortest = 0, 1 << 62
                while i < live:
                    if stops[i] > length:
                        shortest = min(shortest, stops[i])
                        i += 1
                    else:
                        live -= 1
                        states[i], states[live] = states[live], states[i]
                        amounts[i], amounts[live] = amounts[live], amounts[i]
                        cursors[i], stops[i], words[i] = cursors[live], stops[live], words[live]
            if not live or (length > last and not len(table)):
                break
            shift = 8 * (length % 8)
            if not shift:
                for i in range(live):
                    words[i] = load_word(data, cursors[i] + length)
            for i in range(live):
                states[i] = extend(u64(states[i]), (words[i] >> shift) & 0xFF)
            if skipped < length <= last:
                rows = levels[(length - 1 - skipped) * PREFIX_ROWS * width :]
                _scatter(rows, i64(PREFIX_ROWS), width, states, amounts[:live])
            elif not length and len(table):
                for i in range(live):
                    first_bytes[u64(words[i] & 0xFF)] += amounts[i]
            length += 1
        for row in range(0, key_rows if len(table) else 0, 3):
            salt = salts[1 + row // 3]
            for i in range(count):
                hashes[i] = key_hash(u64(states[i]), salt)
            rows = table[row * width :]
            _scatter(rows, min(key_rows - row, 3), width, hashes, amounts[:count])


@table_layout.register
def _layout(scheme: HeavyScheme, key_bytes: int) -> TableLayout:
    width, lengths = scheme.width, range(2, key_bytes + 1)
    prefixes = [HashedRows(f"prefixes of {length} bytes", PREFIX_ROWS, width) for length in lengths]
    return TableLayout(
        [
            HashedRows("whole keys", scheme.key_rows, width),
            HashedRows("first bytes", 1, SYMBOLS),
            *prefixes,
        ]
    )
