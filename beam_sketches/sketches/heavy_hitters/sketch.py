"""HeavyHitterSketch: the keys that hold a large share of the net weight.

This is the prefix tree of Cheraghchi and Nakos (Theorems 3.1 and 3.5), a byte to a level, over
keys of any length. It is sized for each input; ``for_all`` is sized for all at once.
"""

import math
import warnings
from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

from beam_sketches.core import parameters
from beam_sketches.core.codecs.codec import Item
from beam_sketches.core.codecs.key_types import key_codec
from beam_sketches.core.codecs.weights import INT64_MAX
from beam_sketches.core.errors import EmptySketchError, NegativeWeightWarning
from beam_sketches.core.linear import LinearSketch
from beam_sketches.core.scheme import key_fields
from beam_sketches.sketches.heavy_hitters.scheme import HeavyScheme, shape_for
from beam_sketches.sketches.heavy_hitters.search import HitterSearch, WeightedPrefix


class HeavyHitter(NamedTuple):
    key: Item
    estimate: int
    lower: int
    upper: int


class HeavyPrefix(NamedTuple):
    """The keys that share their first ``bits`` bits.

    ``prefix`` is the start of a str or bytes key, the leading fields of a tuple, the network of an
    IP address, or an integer, float or UUID with its other bits zero. For a date or a datetime it
    is the start of a year (``bits`` is 16), a month (24), a day (32), an hour, a minute or a
    second. A Decimal has no prefixes.
    """

    prefix: Item
    bits: int
    estimate: int
    lower: int
    upper: int


class HeavyHitterSketch(LinearSketch[HeavyScheme], kind="heavy-hitters", scheme=HeavyScheme):
    """The keys with at least ``threshold`` of the total weight, found with no scan of the keys.

    If no net weight is negative, every such key is reported, whatever the seed, and no weight is
    above its ``upper``. For each such input, except with ``failure_probability`` over the seed, no
    key under half the threshold is reported and no weight is below its ``lower`` (proved for ideal
    hashes). Deletes with no insert can hide up to their own weight from any key.

    ``key_type`` is as for SparseSketch. Time and memory grow with the length of the keys put in, up
    to ``max_key_bytes``.
    """

    __slots__ = ()

    def __init__(
        self,
        threshold: float = 0.01,
        *,
        key_type: object = int,
        max_key_bytes: int = 64,
        failure_probability: float = 1e-3,
        seed: int = 0,
    ) -> None:
        threshold = parameters.fraction("threshold", threshold)
        failure_probability = parameters.failure_probability(failure_probability)
        longest = key_codec(key_type, max_key_bytes).longest
        width, key_rows = shape_for(threshold, failure_probability, longest)
        super().__init__(
            HeavyScheme(
                threshold=threshold,
                failure_probability=failure_probability,
                seed=parameters.seed(seed),
                width=width,
                key_rows=key_rows,
                **key_fields(key_type, max_key_bytes),
            )
        )

    def heavy_hitters(self) -> list[HeavyHitter]:
        """The heavy keys, heaviest first."""
        search = self._search()
        cut = self._cut(search)
        return self._named(search.keys(cut)) if cut else []

    def top(self, n: int) -> list[HeavyHitter]:
        """The ``n`` heaviest keys that the counters can name, heaviest first.

        Every key that reaches the threshold is a candidate, and so is any lighter one that stands
        out from the noise. Fewer than ``n`` come back when the rest are lost in it.
        """
        n = parameters.integer("n", n, 0, INT64_MAX)
        search = self._search()
        cut = self._cut(search)
        return self._named(search.keys_above_noise(cut))[:n] if cut else []

    def heavy_prefixes(self) -> list[HeavyPrefix]:
        """The prefixes, of every length in whole bytes, that reach the threshold; heaviest first.

        ``upper`` holds as it does for keys. Prefixes have fewer counters, so the rest is measured,
        not proved: a light one is listed now and then, usually with a ``lower`` of 0.
        """
        search = self._search()
        cut = self._cut(search)
        found = _heaviest_first(search.prefixes(cut)) if cut else []
        named = ((self._scheme.codec.decode_prefix(item.data), item) for item in found)
        return [
            HeavyPrefix(prefix, self._scheme.codec.prefix_bits(item.data), *item[1:])
            for prefix, item in named
            if prefix is not None
        ]

    def estimate(self, key: object) -> int:
        """The net weight of any key.

        It is within half the threshold's share of the total, except with ``failure_probability``.
        On a difference that has a negative counter it is signed, and within the threshold's share
        of the sum of the absolute net weights for 99% of seeds, at the default sizing.
        """
        codec = self._scheme.codec
        return self._search().estimate(codec.encode([codec.check(key)]).strings()[0])

    def _shows_negative_weight(self) -> bool:
        return self.total_weight < 0 or self._search().lowest < 0

    def _search(self) -> HitterSearch:
        state = self._settled()
        search: HitterSearch = state.decoded or HitterSearch(self._scheme, state)
        if state.table is not None:  # a sparse sketch must not keep a table alive
            state.decoded = search
        return search

    def _named(self, found: Iterable[WeightedPrefix]) -> list[HeavyHitter]:
        codec = self._scheme.codec
        keys = (item for item in _heaviest_first(found) if codec.is_key(item.data))
        return [HeavyHitter(codec.decode_one(item.data), *item[1:]) for item in keys]

    def _cut(self, search: HitterSearch) -> int:
        """The least weight of a heavy key, or 0 if the sketch holds nothing."""
        total, lowest = self.total_weight, search.lowest
        if total <= 0:
            if total == 0 and lowest == 0:
                return 0
            raise EmptySketchError(
                f"the total weight is {total}, so no key has a share of it; heavy hitters need "
                "each delete to have its insert"
            )
        cut = share_of(self._scheme.threshold, total)
        if lowest < 0:
            warnings.warn(
                f"deletes with no insert weigh {-lowest:,} or more, and can hide as much of a "
                f"key's weight; a heavy key needs {cut:,}",
                NegativeWeightWarning,
                stacklevel=4,
            )
        return cut


def share_of(threshold: float, total: int) -> int:
    """The least weight that is ``threshold`` of ``total``.

    The threshold counts as the decimal that was written: 0.1 of 30 is 3, although the float 0.1 is
    slightly above a tenth.
    """
    return math.ceil(Fraction(repr(threshold)) * total)


def _heaviest_first(found: Iterable[WeightedPrefix]) -> list[WeightedPrefix]:
    return sorted(found, key=lambda item: (-item.estimate, item.data))
