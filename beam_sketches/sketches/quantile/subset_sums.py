"""RandomSubsetSums: §6.1 to 6.4 of Gilbert and Strauss's survey of group testing and recovery.

The paper keeps, for each dyadic level, the sums over random subsets of the level's intervals. The
subset with seed s holds interval i if s · (1, i) is odd: a word of the extended Hamming code.
Here the seeds of one mean fill an affine space, ``s0 + span(t1, ..., tb, all-ones)``, and so are
pairwise independent. Their sums are then the Hadamard transform of a single row, in which interval
i adds to bucket ``(t1 · i, ..., tb · i)`` with the sign ``s0 · i``. The sketch stores that row. The
paper's mean over the subsets equals one signed bucket, and an update costs one addition a mean.

A level with few enough intervals takes the whole code as its one mean, which is exact.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from beam_sketches.core import parameters
from beam_sketches.core.codecs.value_types import value_codec
from beam_sketches.core.codecs.values import IntegerValues, ValueCodec
from beam_sketches.core.conversion import HashedRows, TableLayout, table_layout
from beam_sketches.core.errors import InvalidParameterError
from beam_sketches.core.hashing import salts
from beam_sketches.core.jit import Ints, Words, frozen, helper, i64, kernel, u64
from beam_sketches.core.scheme import Scheme
from beam_sketches.sketches.quantile.ranks import Distribution, RankSketch, outweighs, values_of

_MAX_WIDTH_BITS = 24
_MAX_MEANS = 255
_BLOCK = 1024


def _codec(value_type: object, universe_bits: int | None) -> ValueCodec:
    if universe_bits is None:
        return value_codec(float if value_type is None else value_type)
    codec = value_codec(int if value_type is None else value_type)
    if not isinstance(codec, IntegerValues):
        raise InvalidParameterError(f"universe_bits is for integers; leave it out for {codec.name}")
    most = codec.bits - (codec.name.startswith("int") and codec.name != "int")
    return IntegerValues(codec.name, parameters.integer("universe_bits", universe_bits, 1, most))


@dataclasses.dataclass(frozen=True, kw_only=True)
class SubsetSumScheme(Scheme[Words]):
    """The table is the finest exact level, then ``means`` rows for each level below it."""

    epsilon: float
    failure_probability: float
    universe_bits: int | None
    value_type: str
    width_bits: int
    means: int

    shape_fields = ("width_bits", "means")

    def validate(self) -> None:
        parameters.fraction("epsilon", self.epsilon)
        parameters.failure_probability(self.failure_probability)
        parameters.integer("width_bits", self.width_bits, 1, min(self.codec.bits, _MAX_WIDTH_BITS))
        parameters.integer("means", self.means, 1, _MAX_MEANS)
        if self.codec.name != self.value_type:
            raise InvalidParameterError(f"value_type must be stored as {self.codec.name!r}")

    @cached_property
    def codec(self) -> ValueCodec:
        return _codec(self.value_type, self.universe_bits)

    @property
    def levels(self) -> int:
        """The number of levels that are not exact."""
        return self.codec.bits - self.width_bits

    @property
    def size(self) -> int:
        return (1 + self.levels * self.means) << self.width_bits

    @cached_property
    def columns(self) -> Words:
        """For each level, mean and bit of i: that bit of s0 in bit 63, and of t1.. from bit 0."""
        shape = (self.levels, self.means, self.codec.bits)
        words = salts(self.seed, "subset-sums", math.prod(shape)).reshape(shape)
        return frozen(words & np.uint64(1 << 63 | (1 << self.width_bits) - 1))

    def add(self, table: Ints, batch: Words, weights: Ints) -> None:
        scratch = np.empty(_BLOCK, dtype=np.uint64)
        _add(table, batch, weights, self.columns, self.width_bits, scratch)


@table_layout.register
def _layout(scheme: SubsetSumScheme, key_bytes: int) -> TableLayout:
    # Salts are numbered through the levels, so any other shape draws other subsets.
    width = 1 << scheme.width_bits
    return TableLayout(
        [HashedRows("subsets", scheme.size // width, width)],
        ("universe_bits", "width_bits", *(["means"] if scheme.levels > 1 else [])),
        None if scheme.levels else lambda positions: values_of(scheme.codec, positions),
    )


def _shape(bits: int, epsilon: float, failure_probability: float) -> tuple[int, int]:
    """The smallest ``(width_bits, means)`` for which the class's guarantee is proved.

    Another interval shares a bucket with probability 1/width, so by Markov's inequality a mean is
    off by more than epsilon/levels of the total with probability at most levels/(epsilon·width).
    The median is that far off only if half the means are. A query uses one interval a level,
    chosen by the levels above it, whose randomness is independent.
    """
    shapes = [(1 << bits, bits, 1)] if bits <= _MAX_WIDTH_BITS else []
    for width_bits in range(1, min(bits - 1, _MAX_WIDTH_BITS) + 1):
        levels = bits - width_bits
        bad = levels / (epsilon * (1 << width_bits))
        for means in range(1, _MAX_MEANS + 1, 2) if bad < 0.25 else ():
            half_bad = sum(
                math.comb(means, k) * bad**k * (1 - bad) ** (means - k)
                for k in range(means // 2 + 1, means + 1)
            )
            if levels * half_bad <= failure_probability:
                shapes.append(((1 + levels * means) << width_bits, width_bits, means))
                break
    if not shapes:
        raise InvalidParameterError(f"epsilon={epsilon!r} is too small for {bits}-bit values")
    return min(shapes)[1:]


@helper
def _product(columns: Words, interval: int) -> int:
    """The seeds' inner products with the interval's bits, modulo 2, all at once."""
    product = u64(0)
    for bit in range(len(columns)):
        product ^= columns[bit] & (u64(0) - ((interval >> u64(bit)) & u64(1)))
    return product


@helper
def _signed(product: int, weight: int) -> int:
    flip = i64(product) >> 63
    return (weight ^ flip) - flip


@kernel
def _add(
    table: Ints, codes: Words, weights: Ints, columns: Words, width_bits: int, products: Words
) -> None:
    levels, means = columns.shape[0], columns.shape[1]
    mask = u64((1 << width_bits) - 1)
    for start in range(0, len(codes), _BLOCK):
        block, amounts = codes[start : start + _BLOCK], weights[start : start + _BLOCK]
        for i in range(len(block)):
            table[block[i] >> u64(levels)] += amounts[i]
        for level in range(levels):
            shift = u64(levels - 1 - level)
            for mean in range(means):
                row = table[(1 + level * means + mean) << width_bits :]
                seeds = columns[level, mean, : width_bits + level + 1]
                for i in range(len(block)):
                    products[i] = _product(seeds, block[i] >> shift)
                for i in range(len(block)):
                    row[products[i] & mask] += _signed(products[i], amounts[i])


@kernel
def _read_means(rows: Ints, columns: Words, interval: int, width_bits: int, out: Ints) -> None:
    for mean in range(len(out)):
        product = _product(columns[mean], u64(interval))
        at = u64(mean << width_bits) + (product & u64((1 << width_bits) - 1))
        out[mean] = _signed(product, rows[at])


class _Bisection:
    def __init__(self, scheme: SubsetSumScheme, table: Ints, total: int) -> None:
        self._scheme, self._table, self._total = scheme, table, total
        width = 1 << scheme.width_bits
        self._exact = np.append(0, np.cumsum(table[:width]))
        self.negative = bool(table[:width].min() < 0) or outweighs(table, width, total)

    def interval_weight(self, depth: int, interval: int) -> int:
        """The median of means for the values whose first ``depth`` bits are ``interval``."""
        scheme = self._scheme
        level = depth - scheme.width_bits - 1
        if level < 0:
            span = 1 << (scheme.width_bits - depth)
            return int(self._exact[(interval + 1) * span]) - int(self._exact[interval * span])
        means = np.empty(scheme.means, dtype=np.int64)
        rows = self._table[(1 + level * scheme.means) << scheme.width_bits :]
        _read_means(rows, scheme.columns[level], u64(interval), scheme.width_bits, means)
        return int(np.sort(means)[scheme.means // 2])

    def _bisect(self, go_right: Callable[[int, int], bool]) -> tuple[int, int]:
        """Halve the universe until one code is left. Return it and the weight up to it.

        The weight below a midpoint is that below the current range plus one dyadic interval. It is
        kept between those of the range's ends, so that ranks never fall; that adds no error.
        """
        bits = self._scheme.codec.bits
        interval, below, up_to = 0, 0, self._total
        for depth in range(1, bits + 1):
            interval *= 2
            middle = min(max(below + self.interval_weight(depth, interval), below), up_to)
            if go_right((interval + 1) << (bits - depth), middle):
                interval, below = interval + 1, middle
            else:
                up_to = middle
        return interval, up_to

    def weight_up_to(self, code: int) -> int:
        return self._bisect(lambda midpoint, _: midpoint <= code)[1]

    def codes_at(self, weights: Sequence[int]) -> list[int]:
        return [self._code_at(weight) for weight in weights]

    def _code_at(self, weight: int) -> int:
        return self._bisect(lambda _, below: below < weight)[0]

    def net_up_to(self, codes: Sequence[int]) -> list[int]:
        """Sums of dyadic intervals. Ranks stand in where they agree, since they never fall."""
        sums = [self._sum_below(code + 1) for code in codes]
        if self.negative:
            return sums
        ranks = [self.weight_up_to(code) for code in codes]
        slack = self._scheme.epsilon * self._total / 2
        return sums if any(abs(a - b) > slack for a, b in zip(sums, ranks, strict=True)) else ranks

    def _sum_below(self, end: int) -> int:
        bits = self._scheme.codec.bits
        shifts = (shift for shift in range(bits + 1) if end >> shift & 1)
        return sum(self.interval_weight(bits - shift, (end >> shift) - 1) for shift in shifts)


class RandomSubsetSums(RankSketch[SubsetSumScheme], kind="subset-sums", scheme=SubsetSumScheme):
    """Ranks and quantiles with a proof, at many times the size and cost of QuantileSketch.

    For each input with no negative net weight, and each query, a rank or quantile is within
    ``epsilon`` of the truth except with ``failure_probability`` over the seed. A weight between two
    values is the difference of two ranks. Negative net weights move ranks as in QuantileSketch. On
    a difference of sketches, a weight is within ``3 * epsilon`` of the sum of the sizes of all net
    weights, except with twice that probability.

    With ``universe_bits`` the values are the integers from 0 to ``2**universe_bits - 1``. Without
    it they are all of ``value_type``, float by default, and the sketch is far larger.
    """

    __slots__ = ()

    def __init__(
        self,
        epsilon: float = 0.05,
        *,
        universe_bits: int | None = None,
        value_type: object = None,
        failure_probability: float = 0.01,
        seed: int = 0,
    ) -> None:
        epsilon = parameters.fraction("epsilon", epsilon)
        failure_probability = parameters.failure_probability(failure_probability)
        codec = _codec(value_type, universe_bits)
        width_bits, means = _shape(codec.bits, epsilon, failure_probability)
        super().__init__(
            SubsetSumScheme(
                epsilon=epsilon,
                failure_probability=failure_probability,
                universe_bits=None if universe_bits is None else codec.bits,
                value_type=codec.name,
                seed=parameters.seed(seed),
                width_bits=width_bits,
                means=means,
            )
        )

    def _distribution(self, table: Ints, total: int) -> Distribution:
        return _Bisection(self._scheme, table, total)
