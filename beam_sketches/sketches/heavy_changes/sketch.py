"""HeavyChangeSketch: the keys whose net weight is furthest from zero, either way.

This is the l2/l2 recovery of Cheraghchi and Nakos (Theorem 3.11 and §11), with the estimates of
Gilbert and Strauss's Lemma 15. Random signs replace the Gaussians, and a trimmed mean the median.
"""

from typing import NamedTuple

from beam_sketches.core import parameters
from beam_sketches.core.codecs.codec import Item
from beam_sketches.core.key_batch import Keys
from beam_sketches.core.linear import LinearSketch
from beam_sketches.core.scheme import key_fields
from beam_sketches.sketches.heavy_changes.scheme import MAX_K, ChangeScheme, shape_for
from beam_sketches.sketches.heavy_changes.search import ChangeSearch


class HeavyChange(NamedTuple):
    key: Item
    estimate: int


class HeavyChangeSketch(LinearSketch[ChangeScheme], kind="heavy-changes", scheme=ChangeScheme):
    """The ``k`` keys that moved most, up or down: subtract yesterday's sketch from today's.

    Call the *tail* the l2 norm of the net weights without the ``k`` largest. For each input, except
    with ``failure_probability`` over the seed, the l2 distance from ``heavy_changes()`` to the net
    weights is at most ``1 + epsilon`` times the tail. So with at most ``k`` changes it is exact.
    This is measured, not proved.

    ``key_type`` is as for SparseSketch. Time and memory grow with the length of the keys put in,
    up to ``max_key_bytes``.
    """

    __slots__ = ()

    def __init__(
        self,
        k: int = 20,
        epsilon: float = 0.1,
        *,
        key_type: object = int,
        max_key_bytes: int = 64,
        failure_probability: float = 1e-3,
        seed: int = 0,
    ) -> None:
        k = parameters.integer("k", k, 1, MAX_K)
        epsilon = parameters.fraction("epsilon", epsilon)
        failure_probability = parameters.failure_probability(failure_probability)
        width, root_bits, trees = shape_for(k, epsilon, failure_probability)
        super().__init__(
            ChangeScheme(
                k=k,
                epsilon=epsilon,
                failure_probability=failure_probability,
                seed=parameters.seed(seed),
                width=width,
                root_bits=root_bits,
                trees=trees,
                **key_fields(key_type, max_key_bytes),
            )
        )

    def heavy_changes(self) -> list[HeavyChange]:
        """Up to ``k`` keys with signed estimates, largest first, but for those lost in noise."""
        largest = self._search().largest()
        keys = self._scheme.codec.decode(Keys.of_strings([key for key, _ in largest]))
        return [HeavyChange(key, found[1]) for key, found in zip(keys, largest, strict=True)]

    def estimate(self, key: object) -> int:
        """The net weight of any key, to a standard error near ``tail * sqrt(epsilon / k) / 7``."""
        codec = self._scheme.codec
        return self._search().estimate(codec.encode([codec.check(key)]).strings()[0])

    def l2_norm(self) -> float:
        """The root of the sum of the squared net weights: one number for how much changed."""
        return self._search().norm()

    def _search(self) -> ChangeSearch:
        return self._settled().searched(ChangeSearch)
