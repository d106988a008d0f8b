"""The questions that transforms ask, of a sketch or of many lists of updates at once.

A list gets the exact answer, in the shape and by the conventions of the sketch's. A list on which
the sketch might warn or fail is left to the sketch, so that it does so in its own words.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise, repeat
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from beam_sketches.core import algebra
from beam_sketches.core.codecs.codec import Item
from beam_sketches.core.codecs.keys import KeyCodec
from beam_sketches.core.codecs.values import ValueCodec
from beam_sketches.core.jit import Floats, Ints, Words, frozen, i64, kernel
from beam_sketches.core.update_lists import UpdateLists, picked
from beam_sketches.sketches.heavy_changes.sketch import HeavyChange, HeavyChangeSketch
from beam_sketches.sketches.heavy_hitters.sketch import HeavyHitter, HeavyHitterSketch, share_of
from beam_sketches.sketches.quantile.sketch import QuantileSketch
from beam_sketches.sketches.sparse.sketch import SparseSketch

S = TypeVar("S", bound=algebra.AnySketch)
Answer = TypeVar("Answer")

_HEAVIEST = 2.0**62  # a list that weighs less overflows nothing


class Question(ABC, Generic[S, Answer]):
    signed: ClassVar[bool]
    """Whether a net weight may be negative."""

    @abstractmethod
    def __call__(self, sketch: S) -> Answer: ...

    @abstractmethod
    def _of_lists(self, template: S, lists: UpdateLists) -> Sequence[Answer | None]: ...

    def of_lists(
        self, template: S, lists: UpdateLists, skipped: Sequence[int] = ()
    ) -> list[Answer | None]:
        """The answer of each list, or None where a sketch must give it."""
        left, weights = set(skipped), lists.weights
        low, high = int(weights.min(initial=0)), int(weights.max(initial=0))
        if low < 0:
            left.update(self.violations(lists))
        if max(high, -low) * len(weights) >= _HEAVIEST:
            magnitudes = np.bincount(lists.owners(), np.abs(weights.astype(np.float64)))
            left.update(np.flatnonzero(magnitudes >= _HEAVIEST).tolist())
        answers = list(self._of_lists(template, lists.emptied(list(left))))
        for index in left:
            answers[index] = None
        return answers

    def needs_joined(self, lists: UpdateLists) -> bool:
        """Whether equal items must be joined first."""
        return True

    def violations(self, lists: UpdateLists) -> list[int]:
        """The lists with a negative net weight, if the question assumes that there is none."""
        if self.signed or lists.weights.min(initial=0) >= 0:
            return []
        return list(np.unique(lists.owners()[lists.weights < 0]).tolist())


AnyQuestion = Question[Any, Any]


class ActiveKeysOf(Question[SparseSketch, dict[Item, int]]):
    signed = True

    def __call__(self, sketch: SparseSketch) -> dict[Item, int]:
        return sketch.recover()

    def _of_lists(self, template: SparseSketch, lists: UpdateLists) -> list[dict[Item, int] | None]:
        keys, weights = _keys(template, lists, slice(None)), lists.weights.tolist()
        capacity = template.parameters["capacity"]
        return [
            dict(zip(keys[a:b], weights[a:b], strict=True)) if b - a <= capacity else None
            for a, b in pairwise(lists.bounds.tolist())
        ]


class HeavyHittersOf(Question[HeavyHitterSketch, list[HeavyHitter]]):
    signed = False

    def __call__(self, sketch: HeavyHitterSketch) -> list[HeavyHitter]:
        return sketch.heavy_hitters()

    def _of_lists(self, template: HeavyHitterSketch, lists: UpdateLists) -> list[list[HeavyHitter]]:
        threshold = template.parameters["threshold"]
        totals, which = np.unique(lists.sums(lists.weights), return_inverse=True)
        cuts = np.array([share_of(threshold, total) for total in totals.tolist()], dtype=np.int64)
        heavy = lists.weights >= np.repeat(cuts[which], lists.sizes())
        keys, weights, spans = _heaviest_first(template, lists, np.flatnonzero(heavy))
        rows = zip(keys, weights, weights, weights, strict=True)
        hitters = list(map(tuple.__new__, repeat(HeavyHitter), rows))  # with no Python for each
        return [hitters[a:b] for a, b in spans]


class HeavyChangesOf(Question[HeavyChangeSketch, list[HeavyChange]]):
    signed = True

    def __call__(self, sketch: HeavyChangeSketch) -> list[HeavyChange]:
        return sketch.heavy_changes()

    def _of_lists(self, template: HeavyChangeSketch, lists: UpdateLists) -> list[list[HeavyChange]]:
        k, everything = template.parameters["k"], np.arange(len(lists.weights))
        keys, weights, spans = _heaviest_first(template, lists, everything)
        return [list(map(HeavyChange, keys[a:b][:k], weights[a:b])) for a, b in spans]


@dataclass(frozen=True)
class QuantilesOf(Question[QuantileSketch, list[Item]]):
    """An empty pane, or a key whose values were all deleted, is no reason to fail a job."""

    quantiles: Sequence[float]
    signed = False

    def __call__(self, sketch: QuantileSketch) -> list[Item]:
        return [] if algebra.is_empty(sketch) else sketch.quantiles(self.quantiles)

    def needs_joined(self, lists: UpdateLists) -> bool:
        return bool(lists.weights.min(initial=1) <= 0)

    def _of_lists(self, template: QuantileSketch, lists: UpdateLists) -> list[list[Item] | None]:
        codec = algebra.codec_of(template)
        codes = algebra.as_batch(template, picked(lists.items, slice(None)))
        assert isinstance(codec, ValueCodec)
        assert isinstance(codes, np.ndarray)
        qs, count = frozen(np.array(self.quantiles, dtype=np.float64)), len(self.quantiles)
        chosen = np.empty(len(lists) * count, dtype=np.uint64)
        found = _ranked(codes, lists.weights, lists.in_order_of(codes), lists.bounds, qs, chosen)
        values = iter(codec.decode_many(frozen(chosen[:found])))
        answers: list[list[Item] | None] = [
            list(islice(values, count if a < b else 0)) for a, b in pairwise(lists.bounds.tolist())
        ]
        for start, _ in codec.ranges[1:]:  # values of different ranges have no order
            beyond = lists.sums((codes >= np.uint64(start)).astype(np.int64))
            for index in np.flatnonzero((beyond > 0) & (beyond < lists.sizes())).tolist():
                answers[index] = None
        return answers


@kernel
def _ranked(
    codes: Words, weights: Ints, order: Ints, bounds: Ints, qs: Floats, chosen: Words
) -> int:
    """For each list but the empty ones, and each q, the code at the rank that the sketch takes."""
    running, found = np.empty(len(order), dtype=np.int64), 0
    for index in range(1, len(bounds)):
        first, last, total = bounds[index - 1], bounds[index] - 1, 0
        for at in range(first, last + 1):
            total += weights[order[at]]
            running[at] = total
        for j in range(len(qs) if total else 0):
            wanted = total if qs[j] == 1 else i64(np.ceil(qs[j] * total * (1 - 1e-15)))
            low, high = first, last
            while low < high:
                middle = (low + high) // 2
                low, high = (middle + 1, high) if running[middle] < wanted else (low, middle)
            chosen[found] = codes[order[low]]
            found += 1
    return found


def _keys(template: algebra.AnySketch, lists: UpdateLists, which: Ints | slice) -> list[Item]:
    codec = algebra.codec_of(template)
    assert isinstance(codec, KeyCodec)
    return codec.decode(picked(lists.items, which))


def _heaviest_first(
    template: algebra.AnySketch, lists: UpdateLists, chosen: Ints
) -> tuple[list[Item], list[int], Iterator[tuple[int, int]]]:
    """The chosen keys, their weights, and each list's span of them. Ties go by the keys' bytes."""
    strings = picked(lists.items, chosen).strings()
    chosen = chosen[sorted(range(len(strings)), key=strings.__getitem__)]
    owners = lists.owners()[chosen]
    order = np.lexsort((-np.abs(lists.weights[chosen]), owners))
    chosen, bounds = chosen[order], np.searchsorted(owners[order], np.arange(len(lists) + 1))
    return _keys(template, lists, chosen), lists.weights[chosen].tolist(), pairwise(bounds.tolist())
