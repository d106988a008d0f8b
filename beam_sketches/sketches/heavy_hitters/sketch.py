"""HeavyHitterSketch: the keys that hold a large share of the net weight.

This is the prefix tree of Cheraghchi and Nakos (Theorems 3.1 and 3.5), a byte to a level.
"""

import math
import warnings
from collections.abc import Iterable
from fractions import Fraction
from typing import Any, NamedTuple

from beam_sketches.core import parameters
from beam_sketches.core.codecs.key_types import key_codec
from beam_sketches.core.errors import EmptySketchError
from beam_sketches.core.linear import LinearSketch
from beam_sketches.core.scheme import key_fields
from beam_sketches.sketches.heavy_hitters.scheme import HeavyScheme, shape_for
from beam_sketches.sketches.heavy_hitters.search import Found, Search


class HeavyHitter(NamedTuple):
    key: Any
    estimate: int
    lower: int
    upper: int


class HeavyPrefix(NamedTuple):
    """The keys that share their first ``bits`` bits.

    ``prefix`` is the start of a str or bytes key, the leading fields of a tuple, or an integer or
    UUID with its other bits zero, as the address of a network is.
    """

    prefix: Any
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

    ``key_type`` is int, a NumPy integer type, str, bytes, uuid.UUID or a tuple of these. Time and
    memory grow with the length of the keys put in, up to ``max_key_bytes``.
    """

    __slots__ = ()

    def __init__(
        self,
        threshold: float = 0.01,
        *,
        key_type: Any = int,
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
        cut = self._cut()
        found = _heaviest_first(self._search().keys(cut)) if cut else []
        codec = self._scheme.codec
        keys = (codec.try_decode(item.data) for item in found)
        pairs = zip(keys, found, strict=True)
        return [HeavyHitter(key, *item[1:]) for key, item in pairs if key is not None]

    def heavy_prefixes(self) -> list[HeavyPrefix]:
        """The prefixes, of every length in whole bytes, that reach the threshold; heaviest first.

        ``upper`` holds as it does for keys. Prefixes have fewer counters, so the rest is measured,
        not proved: a light one is listed now and then, usually with a ``lower`` of 0.
        """
        cut = self._cut()
        found = _heaviest_first(self._search().prefixes(cut)) if cut else []
        named = ((self._scheme.codec.decode_prefix(item.data), item) for item in found)
        return [
            HeavyPrefix(prefix, 8 * len(item.data), *item[1:])
            for prefix, item in named
            if prefix is not None
        ]

    def estimate(self, key: Any) -> int:
        """The net weight of any key.

        It is within half the threshold's share of the total, except with ``failure_probability``.
        """
        codec = self._scheme.codec
        return self._search().estimate(codec.encode([codec.check(key)]).strings()[0])

    def _search(self) -> Search:
        return self._settled().searched(Search)

    def _cut(self) -> int:
        """The least weight of a heavy key, or 0 if the sketch holds nothing."""
        total = self.total_weight
        lowest = int(self._settled().read().min())
        if total <= 0:
            if total == 0 and lowest == 0:
                return 0
            raise EmptySketchError(
                f"the total weight is {total}, so no key has a share of it; heavy hitters need "
                "each delete to have its insert"
            )
        cut = share_of(self._scheme.threshold, total)
        if -2 * lowest > cut:
            warnings.warn(
                f"deletes with no insert weigh {-lowest:,} or more and can hide a heavy key, "
                f"which needs only {cut:,}",
                RuntimeWarning,
                stacklevel=4,
            )
        return cut


def share_of(threshold: float, total: int) -> int:
    """With the threshold as written: 0.1 of 30 is 3, though the float is a hair above a tenth."""
    return math.ceil(Fraction(repr(threshold)) * total)


def _heaviest_first(found: Iterable[Found]) -> list[Found]:
    return sorted(found, key=lambda item: (-item.estimate, item.data))
