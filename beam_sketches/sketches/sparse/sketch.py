"""SparseSketch: exact recovery of the keys with a non-zero net weight.

This is Gilbert and Strauss's Theorem 16: isolate a key in a bucket, identify it, verify it,
subtract it, repeat. Their bit tests of one bucket pack into a few sums, which make a *cell*:

    Σ weight,   Σ weight · check(key),   Σ weight · limb, for each 7-byte limb of the key.

All but the first are taken in a prime field, so the weight of a lone key divides out. A small
census of the keys goes with the cells, so that an overfull sketch can say what capacity would do.
"""

import numpy as np

from beam_sketches.core import parameters
from beam_sketches.core.codecs.codec import Item
from beam_sketches.core.counters import Entries
from beam_sketches.core.errors import CapacityExceededError, CorruptSketchError
from beam_sketches.core.jit import Ints, Words, frozen
from beam_sketches.core.key_batch import Keys
from beam_sketches.core.linear import LinearSketch
from beam_sketches.core.scheme import key_fields
from beam_sketches.sketches import census
from beam_sketches.sketches.sparse.peeling import peel
from beam_sketches.sketches.sparse.scheme import (
    CENSUS,
    CHECK,
    COUNT,
    LIMB,
    LIMBS,
    MAX_CAPACITY,
    SparseScheme,
)
from beam_sketches.sketches.sparse.sizing import shape_for

_FEW = 4  # with so many cells to a byte of weights, a list of updates decodes with no table
_CENSUS_MARGIN = 1.5  # 2.4 of its standard errors


class SparseSketch(LinearSketch[SparseScheme], kind="sparse", scheme=SparseScheme):
    """The exact net weight of every key that is still active, if at most ``capacity`` are.

    Any number of keys may come and go meanwhile. For each input within the capacity, ``recover``
    succeeds except with ``failure_probability`` over the seed (proved for ideal hashes). An answer
    is returned only if it explains every cell, so on any input it is right or an error, short
    of a 64-bit hash collision.

    ``key_type`` is int, str, bytes, another type of number, time or address, uuid.UUID,
    ``T | None``, or a tuple of these; docs/sketches.md lists them.
    ``max_key_bytes`` limits str and bytes keys; short keys cost no more under a higher limit.
    """

    __slots__ = ()

    def __init__(
        self,
        capacity: int = 1000,
        *,
        key_type: object = int,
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

    def recover(self) -> dict[Item, int]:
        """``{key: net weight}`` for every key whose net weight is not zero.

        The order is arbitrary, but the same for equal sketches. Raises CapacityExceededError if
        not all keys decode.
        """
        scheme, state = self._scheme, self._settled()
        tally: Ints | None
        if state.listed:
            cells, places, tally = _filled_cells(scheme, state.entries())
        elif (log := state.log()) and _FEW * len(log.weights) < scheme.integers:
            weights = frozen(np.frombuffer(log.weights, np.int64))
            cells, places = scheme.cells_of(scheme.codec.unpack(log.data, log.lengths), weights)
            tally = None
        else:
            counts, tally, rest = scheme.split(state.read())
            cells, places = _cell_major(counts, rest), np.empty(0, dtype=np.int64)
        most = np.count_nonzero(cells[:, CHECK] | cells[:, COUNT])  # a key empties a cell
        data = np.empty(most * LIMB * (cells.shape[1] - LIMBS), dtype=np.uint8)
        lengths, weights = np.empty((2, most), dtype=np.int64)
        stack = np.empty(most * scheme.rows + 1, dtype=np.int64)
        scratch = np.empty((2, cells.shape[1]), dtype=np.uint64)
        hashing = scheme.salts, scheme.rows, scheme.width
        found = peel(cells, places, *hashing, data, lengths, weights, stack, scratch)
        if found < 0:
            raise CorruptSketchError("the counters contradict each other")

        keys = scheme.codec.decode(Keys.of_lengths(frozen(data), lengths[:found]))
        answer = dict(zip(keys, weights[:found].tolist(), strict=True))
        if cells.any():
            tally = scheme.split(state.read())[1] if tally is None else tally
            raise _overfull(scheme.capacity, answer, census.estimate(tally))
        if len(answer) != found or sum(answer.values()) != state.total:
            raise CorruptSketchError("the counters contradict each other")
        return answer


def _overfull(capacity: int, partial: dict[Item, int], estimate: int) -> CapacityExceededError:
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
    counted = (beyond >= 0) & (beyond < CENSUS)
    tally = np.zeros(CENSUS, dtype=np.int64)
    tally[beyond[counted]] = values[counted]
    planes, filled = np.divmod((positions - CENSUS * (beyond >= 0))[~counted], scheme.integers)
    places, lines = np.unique(filled, return_inverse=True)
    cells = np.zeros((len(places), 1 + planes.max(initial=LIMBS)), dtype=np.uint64)
    cells[lines, planes] = values[~counted].view(np.uint64)
    return cells, places, tally


def _cell_major(counts: Ints, rest: Ints) -> Words:
    """A copy in which a cell's planes lie together, since peeling jumps from cell to cell."""
    planes = [counts, *(rest[at : at + len(counts)] for at in range(0, len(rest), len(counts)))]
    cells = np.zeros((len(counts), len(planes)), dtype=np.uint64)
    for plane, sums in enumerate(planes):
        cells[: len(sums), plane] = sums.view(np.uint64)
    return cells
