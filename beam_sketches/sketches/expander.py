"""ExpanderSketch: exact recovery for every input at once, from a bitmasked expander."""

import dataclasses
import itertools
import math
from functools import cached_property

import numpy as np

from beam_sketches.core import parameters
from beam_sketches.core.codecs.values import IntegerValues
from beam_sketches.core.codecs.weights import INT64_MAX
from beam_sketches.core.conversion import HashedRows, TableLayout, table_layout
from beam_sketches.core.errors import (
    CapacityExceededError,
    CorruptSketchError,
    InvalidParameterError,
)
from beam_sketches.core.jit import Ints, Words
from beam_sketches.core.linear import LinearSketch
from beam_sketches.core.scheme import Scheme
from beam_sketches.grouptesting.expander_recovery import measure, recover, table_reader
from beam_sketches.grouptesting.expanders import MAX_K, Expander, check_guarantee, smallest_shape
from beam_sketches.grouptesting.guarantee import Guarantee
from beam_sketches.grouptesting.primes import is_prime


def _checked_modulus(modulus: object) -> int | None:
    if modulus is None:
        return None
    prime = parameters.integer("modulus", modulus, 2, 2**62 - 1)
    if not is_prime(prime):
        raise InvalidParameterError(
            f"modulus must be a prime, such as 2, 65537 or 2**61 - 1, not {prime}"
        )
    return prime


@dataclasses.dataclass(frozen=True, kw_only=True)
class ExpanderScheme(Scheme[Words]):
    """The table is the graph's measurements: by layer, then by cell, its sum and its bits' sums."""

    capacity: int
    universe_bits: int
    modulus: int | None
    guarantee: str
    failure_probability: float
    layers: int
    alphabet: int
    powers: int

    shape_fields = ("layers", "alphabet", "powers")

    def validate(self) -> None:
        parameters.integer("capacity", self.capacity, 1, MAX_K)
        parameters.integer("universe_bits", self.universe_bits, 1, 64)
        parameters.failure_probability(self.failure_probability)
        _checked_modulus(self.modulus)
        check_guarantee(self.guarantee)

    @cached_property
    def graph(self) -> Expander:
        """The graph of the stored shape. Building it also validates that shape."""
        n = 1 << self.universe_bits
        shape = {name: getattr(self, name) for name in self.shape_fields}
        return Expander(n=n, k=min(self.capacity, n), seed=self.seed, **shape)

    @cached_property
    def codec(self) -> IntegerValues:
        return IntegerValues("int", self.universe_bits)

    @cached_property
    def size(self) -> int:
        return math.prod(self.graph.shape)

    @property
    def characteristic(self) -> int:
        return self.modulus or 0

    def add(self, table: Ints, batch: Words, weights: Ints) -> None:
        graph, layers = self.graph, np.arange(self.layers)
        measure(graph, table.reshape(graph.shape), layers, batch, weights, self.characteristic)


class ExpanderSketch(LinearSketch[ExpanderScheme], kind="expander", scheme=ExpanderScheme):
    """The exact net weight of up to ``capacity`` active keys, even ones chosen to defeat it.

    Keys are integers from 0 to ``2**universe_bits - 1``, of at most 64 bits. With a prime
    ``modulus`` below 2**62, weights count in that finite field and never overflow. They come back,
    as does the total, from 0 to ``modulus - 1``. For GF(p**m), keep a sketch modulo p for each
    coordinate. A counter takes 8 bytes of memory in any field.

    ``guarantee="explicit"`` makes recovery certain. "for-all" allows a sampled graph where that is
    smaller: except with ``failure_probability`` over the seed, it recovers every input at once
    (proved for ideal hashes). Where the keys do not depend on the seed, SparseSketch does the same
    job in far less space and time.

    This is §4.1 of Cheraghchi and Ribeiro, "Simple Codes and Sparse Recovery with Fast Decoding",
    with a loss of 1/5 in the expander for the paper's 1/10.
    """

    __slots__ = ()

    def __init__(
        self,
        capacity: int = 16,
        *,
        universe_bits: int = 32,
        modulus: int | None = None,
        guarantee: str = "for-all",
        failure_probability: float = 1e-6,
        seed: int = 0,
    ) -> None:
        capacity = parameters.integer("capacity", capacity, 1, MAX_K)
        bits = parameters.integer("universe_bits", universe_bits, 1, 64)
        chance = parameters.failure_probability(failure_probability)
        shape = smallest_shape(1 << bits, capacity, check_guarantee(guarantee), chance)
        super().__init__(
            ExpanderScheme(
                capacity=capacity,
                universe_bits=bits,
                modulus=_checked_modulus(modulus),
                guarantee=guarantee,
                failure_probability=chance,
                seed=parameters.seed(seed),
                layers=shape["layers"],
                alphabet=shape["alphabet"],
                powers=shape["powers"],
            )
        )

    @property
    def guarantee(self) -> Guarantee:
        """What the chosen graph promises, which may be more than was asked for."""
        return self._scheme.graph.guarantee(self._scheme.failure_probability)

    def recover(self, *, randomized: bool = False) -> dict[int, int]:
        """``{key: net weight}`` for every key whose net weight is not zero, by rising key.

        Raises CapacityExceededError, with no partial answer, unless at most ``capacity`` keys
        explain every counter.

        With ``randomized``, a round reads 4 layers of counters and the answer is checked on 30, all
        drawn afresh in each call. If that check fails, the deterministic decoder runs. Within the
        capacity, the answer is wrong with probability under 2e-12. It saves time only on graphs
        with many more than 30 layers.
        """
        scheme, state = self._scheme, self._settled()
        read = table_reader(state.read().reshape(scheme.graph.shape))
        found = recover(scheme.graph, read, scheme.characteristic, randomized)
        if found is None:
            raise CapacityExceededError(
                f"more keys are active than the capacity of {scheme.capacity:,}; "
                "build the sketch with a larger capacity"
            )
        keys, weights = found
        answer = dict(zip(keys.tolist(), weights.tolist(), strict=True))
        if not scheme.modulus and sum(map(abs, answer.values())) > INT64_MAX:
            # The decoder counts modulo 2**64. This raises if a net weight came back wrapped.
            self.empty_like().update_many(keys, weights)
        excess = sum(answer.values()) - state.total
        if excess % scheme.modulus if scheme.modulus else excess:
            raise CorruptSketchError("the counters contradict each other")
        return answer


@table_layout.register
def _layout(scheme: ExpanderScheme, key_bytes: int) -> TableLayout:
    graph = scheme.graph
    name = f"an explicit graph in base {graph.alphabet}" if graph.powers else "a sampled graph"
    if graph.powers > 1:
        exponent = next(h for h in itertools.count(1) if h**graph.powers >= graph.k)
        terms = digits_for(graph.alphabet, graph.n)
        name += f" with {terms} terms and {graph.powers} powers of {exponent}"
    return TableLayout(
        [HashedRows(name, *graph.shape)],
        advice="recover() its keys and update the template with them",
    )


def digits_for(base: int, n: int) -> int:
    """How many digits in this base the numbers below ``n`` take."""
    return next(digits for digits in itertools.count(1) if base**digits >= n)
