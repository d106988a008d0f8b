"""A HeavyHitterSketch's counters, a length of prefix at a time.

One long key makes the whole table large, though a query seldom walks that far down. So a sketch
that has no table yet is expanded only a few lengths at once.
"""

import numpy as np

from beam_sketches.core.counters import Counters, Entries, Log, extended
from beam_sketches.core.jit import Ints, frozen
from beam_sketches.core.key_batch import Keys
from beam_sketches.sketches.heavy_hitters.scheme import PREFIX_ROWS, SYMBOLS, HeavyScheme

_LENGTHS = 8


class Levels:
    """Reads the counters from the table, or else computes them _LENGTHS lengths at a time."""

    def __init__(self, scheme: HeavyScheme, state: Counters) -> None:
        self._scheme, self._table = scheme, state.table
        self._entries = [part for part in state.parts if isinstance(part, Entries)]
        log = Log.joined([part for part in state.parts if isinstance(part, Log)])
        self._keys = scheme.codec.unpack(log.data, log.lengths)
        self._weights = frozen(np.frombuffer(log.weights, np.int64))
        # Each is (offset in the table, counters). The first part is always kept, since it has the
        # rows of whole keys; of the others, only the one read last.
        self._first = self._last = 0, self._part(0, 1)

    @property
    def whole_keys(self) -> Ints:
        rows, width = self._scheme.key_rows, self._scheme.width
        return self._first[1][: rows * width].reshape(rows, width)

    def of_length(self, length: int) -> Ints:
        """A counter for each first byte, or the three rows for a longer prefix."""
        end = self._scheme.counters_for(length)
        start = end - (SYMBOLS if length == 1 else PREFIX_ROWS * self._scheme.width)
        offset, part = self._first if length <= _LENGTHS else self._last
        if not offset <= start < offset + len(part):
            offset, part = self._last = start, self._part(start, length)
        return part[start - offset : end - offset]

    def _part(self, start: int, length: int) -> Ints:
        """The counters from ``start``, where those of ``length`` begin."""
        end = self._scheme.counters_for(min(length + _LENGTHS - 1, self._scheme.codec.longest))
        if self._table is not None:
            return frozen(extended(self._table[start:end], end - start))
        part = np.zeros(end - start, dtype=np.int64)
        keys, reaching = self._keys, self._keys.lengths >= (length if start else 0)
        keys = Keys.between(keys.data, keys.starts[reaching], keys.ends[reaching])
        self._scheme.add_part(part, start, keys, frozen(self._weights[reaching]))
        for positions, values in self._entries:
            low, high = np.searchsorted(positions, [start, end])
            part[positions[low:high] - start] += values[low:high]
        return frozen(part)
