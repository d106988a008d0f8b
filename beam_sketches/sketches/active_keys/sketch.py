"""ActiveKeySketch: every active key while they fit, and a uniform sample when they do not."""

import dataclasses
from collections.abc import Callable
from statistics import NormalDist
from typing import Self

import numpy as np
from numpy.typing import NDArray

from beam_sketches.core import parameters
from beam_sketches.core.codecs.codec import Item
from beam_sketches.core.errors import InvalidParameterError, brief
from beam_sketches.core.scheme import key_fields
from beam_sketches.sketches.active_keys import estimates
from beam_sketches.sketches.active_keys.answers import Estimate, KeySample, Overlap
from beam_sketches.sketches.active_keys.reading import Reading, read
from beam_sketches.sketches.active_keys.scheme import MAX_SAMPLE_SIZE, ActiveKeyScheme, sizes_for
from beam_sketches.sketches.resizing import ResizingSketch
from beam_sketches.sketches.sparse.scheme import MAX_CAPACITY
from beam_sketches.sketches.sparse.sketch import overfull

Condition = Callable[[Item], object]


class ActiveKeySketch(ResizingSketch[ActiveKeyScheme], kind="active-keys", scheme=ActiveKeyScheme):
    """The keys whose net weight is not zero: all of them, or past ``capacity`` a sample.

    For each input with at most ``capacity`` active keys, every answer is exact except with
    ``failure_probability`` over the seed. With more keys the answers may be estimates, from a
    uniform sample of about ``sample_size`` keys or more. They are exact again once enough keys are
    deleted. Every answer says which it is, and one that says it is exact is so on any input, short
    of a 64-bit hash collision.

    For each input, the bounds of an estimate hold on a ``confidence`` share of seeds (measured).

    Two sketches add up whatever their ``capacity`` and ``sample_size``, to one with the smaller of
    each. ``key_type`` and ``max_key_bytes`` are as for SparseSketch.
    """

    __slots__ = ()

    def __init__(
        self,
        capacity: int = 1000,
        *,
        sample_size: int = 1000,
        key_type: object = int,
        max_key_bytes: int = 64,
        failure_probability: float = 1e-6,
        seed: int = 0,
    ) -> None:
        capacity = parameters.integer("capacity", capacity, 1, MAX_CAPACITY)
        sample_size = parameters.integer("sample_size", sample_size, 1, MAX_SAMPLE_SIZE)
        failure_probability = parameters.failure_probability(failure_probability)
        super().__init__(
            ActiveKeyScheme(
                failure_probability=failure_probability,
                seed=parameters.seed(seed),
                **(
                    sizes_for(capacity, sample_size, failure_probability)
                    | key_fields(key_type, max_key_bytes)
                ),
            )
        )

    def recover(self) -> dict[Item, int]:
        """``{key: net weight}`` for every active key, or CapacityExceededError.

        The order is arbitrary, but the same for equal sketches. The error's ``partial`` is the
        sample.
        """
        reading = self._reading()
        weights = dict(self._items(reading))
        if reading.overflow:
            count = round(reading.overflow.keys)
            raise overfull(self._scheme.capacity, weights, count, ", or ask for its sample()")
        return weights

    def sample(self) -> KeySample:
        """``{key: exact net weight}`` for all active keys if ``.whole``, else a uniform sample."""
        reading = self._reading()
        return KeySample(self._items(reading), whole=reading.overflow is None)

    def count(self, where: Condition | None = None, *, confidence: float = 0.99) -> Estimate:
        """The number of active keys, or of those for which ``where(key)`` is true."""
        reading, z = self._reading(), _deviations(confidence)
        total = estimates.count(reading, z)
        if where is None:
            return total
        chosen = self._chosen(reading, where)
        return estimates.part_of(total, int(chosen.sum()), len(chosen), z)

    def sum_weights(self, where: Condition | None = None, *, confidence: float = 0.99) -> Estimate:
        """The sum of the net weights of the keys for which ``where(key)`` is true.

        Past the capacity, the bounds are wide if a few keys hold much of the weight.
        """
        z = _deviations(confidence)
        if where is None:
            return estimates.exactly(self.total_weight)
        reading = self._reading()
        return estimates.sum_of_weights(reading, self._chosen(reading, where), z)

    def overlap(self, other: Self, *, confidence: float = 0.99) -> Overlap:
        """How many keys are active in both sketches, only in this one, and only in ``other``.

        Their weights do not matter, and nor do the two sizes. It is exact if both sides are.
        """
        self._common_scheme(other)
        left, right = (estimates.Side(x._scheme, x._reading()) for x in (self, other))
        return estimates.overlap(left, right, _deviations(confidence))

    def _reading(self) -> Reading:
        return read(self._scheme, self._settled())

    def _items(self, reading: Reading) -> "zip[tuple[Item, int]]":
        return zip(self._scheme.codec.decode(reading.keys), reading.weights.tolist(), strict=True)

    def _chosen(self, reading: Reading, where: Condition) -> NDArray[np.bool_]:
        if not callable(where):
            raise InvalidParameterError(f"where must be a function of a key, not {brief(where)}")
        keys = self._scheme.codec.decode(reading.keys)
        return np.array([bool(where(key)) for key in keys], dtype=np.bool_)

    def _no_larger_than(self, other: ActiveKeyScheme) -> ActiveKeyScheme:
        ours = self._scheme
        sizes = min(ours.capacity, other.capacity), min(ours.sample_size, other.sample_size)
        if sizes == (ours.capacity, ours.sample_size):
            return ours
        return dataclasses.replace(ours, **sizes_for(*sizes, ours.failure_probability))


def _deviations(confidence: float) -> float:
    return -NormalDist().inv_cdf((1 - parameters.fraction("confidence", confidence)) / 2)
