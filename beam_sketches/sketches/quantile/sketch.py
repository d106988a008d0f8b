"""QuantileSketch: ranks and quantiles under inserts and deletes.

This is Lemma 15 of Gilbert and Strauss (``subset_sums``), made small: an interval has 16 children,
not 2, a level has three rows, the hash is not linear, and peeling and then belief propagation take
the place of medians. Their proof does not carry over. A heavy value is misplaced if it shares all
three buckets with a neighbouring interval, which at the narrowest width of 128 happens to one value
in 100,000.
"""

from functools import lru_cache

import numpy as np

from beam_sketches.core import parameters
from beam_sketches.core.codecs.value_types import value_codec
from beam_sketches.core.jit import Ints
from beam_sketches.sketches.quantile import difference, tree
from beam_sketches.sketches.quantile.estimate import EstimatedDistribution
from beam_sketches.sketches.quantile.peeling import peel, top_level
from beam_sketches.sketches.quantile.points import Points
from beam_sketches.sketches.quantile.ranks import Distribution, RankSketch
from beam_sketches.sketches.quantile.scheme import QuantileScheme, width_bits_for


class QuantileSketch(RankSketch[QuantileScheme], kind="quantile", scheme=QuantileScheme):
    """The distribution of the values still present, to a rank error of ``epsilon``.

    For each input with no negative net weight, all ranks and quantiles are within ``epsilon`` of
    the truth at once, and inside the data's range, except on a ``failure_probability`` share of
    seeds. A weight between two values is within twice that. This is measured, not proved. The error
    depends on the net data alone, not on how much was deleted. Answers come from the counters
    alone, so equal sketches give equal answers, whether they were built, merged or loaded.

    With few distinct values, answers are almost always exact. Otherwise a quantile is a round value
    that may fall between those put in, and 0 and 1 do not give the exact least and greatest.

    On a difference of sketches, weights are signed, and within ``5 * epsilon`` of the sum of the
    sizes of all net weights. If deletes with no insert leave a negative weight D beside a total N,
    ranks are within ``epsilon + (1 + 2 * epsilon) * D / N`` of those of the values present.

    ``value_type`` is float, int, a NumPy number type, datetime or timedelta; no bounds are needed.
    """

    __slots__ = ()

    def __init__(
        self,
        epsilon: float = 0.01,
        *,
        value_type: object = float,
        failure_probability: float = 0.01,
        seed: int = 0,
    ) -> None:
        epsilon = parameters.fraction("epsilon", epsilon)
        failure_probability = parameters.failure_probability(failure_probability)
        name, seed = value_codec(value_type).name, parameters.seed(seed)
        width_bits = width_bits_for(epsilon, failure_probability)
        super().__init__(_scheme_for(epsilon, failure_probability, name, seed, width_bits))

    def _distribution(self, table: Ints, total: int) -> Distribution:
        scheme = self._scheme
        level = peel(scheme, table, top_level(scheme, table), scheme.levels)
        found = tree.decode(scheme, table, level, total) if total > 0 else level
        if isinstance(found, tree.Leaves):
            return EstimatedDistribution(scheme, table, found, total)
        if found.depth == scheme.levels:
            return Points(found.nodes.tolist(), found.weights.tolist(), total)
        lows = found.nodes << np.uint64(scheme.shift(found.depth))
        return _Outline(lows.tolist(), found.weights.tolist(), total)

    def _net_up_to(self, distribution: Distribution, codes: list[int]) -> list[int]:
        doubtful = isinstance(distribution, EstimatedDistribution) and distribution.doubtful
        if codes and (doubtful or isinstance(distribution, _Outline)):
            return difference.net_up_to(self._scheme, self._settled().read(), codes)
        return distribution.net_up_to(codes)


class _Outline(Points):
    """What peeling found in a sketch whose total is not positive: each interval as its lowest code.

    Such a sketch answers only for weights, and each such query decodes further by itself.
    """


@lru_cache(maxsize=64)
def _scheme_for(
    epsilon: float, failure_probability: float, value_type: str, seed: int, width_bits: int
) -> QuantileScheme:
    """Shared, since making a scheme takes longer than filling a small sketch."""
    return QuantileScheme(
        epsilon=epsilon,
        failure_probability=failure_probability,
        value_type=value_type,
        seed=seed,
        width_bits=width_bits,
    )
