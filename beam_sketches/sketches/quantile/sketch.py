"""QuantileSketch: ranks and quantiles under inserts and deletes."""

from typing import Any

from beam_sketches.core import parameters
from beam_sketches.core.codecs.value_types import value_codec
from beam_sketches.core.jit import Ints
from beam_sketches.sketches.quantile import tree as quantile_tree
from beam_sketches.sketches.quantile.ranks import Distribution, RankSketch
from beam_sketches.sketches.quantile.scheme import QuantileScheme, width_bits_for


class QuantileSketch(RankSketch[QuantileScheme], kind="quantile", scheme=QuantileScheme):
    """The distribution of the values still present, to a rank error of ``epsilon``.

    For each input with no negative net weight, all ranks and quantiles are within ``epsilon`` of
    the truth at once, except on a ``failure_probability`` share of seeds. A weight between two
    values is within twice that. This is measured, not proved. The error depends on the net data
    alone, not on how much was deleted. If deletes with no insert leave a negative weight D beside
    a total N, ranks are within ``epsilon + (1 + 2 * epsilon) * D / N`` of those of the values
    that are present.

    ``value_type`` is float, int, a NumPy number type or datetime; no bounds are needed. A quantile
    may fall between the values put in, where they are too light to tell apart.
    """

    __slots__ = ()

    def __init__(
        self,
        epsilon: float = 0.01,
        *,
        value_type: Any = float,
        failure_probability: float = 0.01,
        seed: int = 0,
    ) -> None:
        epsilon = parameters.fraction("epsilon", epsilon)
        failure_probability = parameters.failure_probability(failure_probability)
        super().__init__(
            QuantileScheme(
                epsilon=epsilon,
                failure_probability=failure_probability,
                value_type=value_codec(value_type).name,
                seed=parameters.seed(seed),
                width_bits=width_bits_for(epsilon, failure_probability),
            )
        )

    def _distribution(self, table: Ints, total: int) -> Distribution:
        return quantile_tree.decode(self._scheme, table, total)
