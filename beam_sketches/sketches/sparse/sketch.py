"""SparseSketch: exact recovery of the keys with a non-zero net weight.

This is Gilbert and Strauss's Theorem 16: isolate a key in a bucket, identify it, verify it,
subtract it, repeat. Their bit tests of one bucket pack into a few sums, which make a *cell*:

    Σ weight,   Σ weight · check(key),   Σ weight · limb, for each 7-byte limb of the key.

All but the first are taken in a prime field, so the weight of a lone key divides out. A small
census of the keys goes with the cells, so that an overfull sketch can say what capacity would do.
"""

from beam_sketches.core import parameters
from beam_sketches.core.codecs.codec import Item
from beam_sketches.core.errors import CapacityExceededError
from beam_sketches.core.linear import LinearSketch
from beam_sketches.core.scheme import key_fields
from beam_sketches.sketches import census
from beam_sketches.sketches.sparse import peeling
from beam_sketches.sketches.sparse.scheme import MAX_CAPACITY, SparseScheme
from beam_sketches.sketches.sparse.sizing import shape_for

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
        cells = peeling.cells_of(scheme, state)
        peeled = peeling.peel(scheme, cells)
        answer = dict(zip(scheme.codec.decode(peeled.keys), peeled.weights.tolist(), strict=True))
        if not peeled.finished:
            raise overfull(scheme.capacity, answer, census.estimate(cells.census))
        if len(answer) != len(peeled.keys) or sum(answer.values()) != state.total:
            raise peeling.contradiction()
        return answer


def overfull(
    capacity: int, partial: dict[Item, int], estimate: int, advice: str = ""
) -> CapacityExceededError:
    estimate = max(estimate, capacity + 1, len(partial) + 2)
    enough = round(float(f"{estimate * _CENSUS_MARGIN:.2g}"))
    return CapacityExceededError(
        f"about {estimate:,} keys are active, too many for a capacity of {capacity:,}; "
        f"build the sketch with a larger capacity of {enough:,}{advice}",
        partial,
        estimate,
    )
