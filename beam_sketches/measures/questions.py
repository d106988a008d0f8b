"""The questions that are asked of sketches, and the types of their answers.

A question is asked of one sketch, or of many lists of updates at once. A list gets the exact
answer, in the shape and by the conventions of the sketch's. A list on which the sketch might warn
or fail is left to the sketch, so that it does so in its own words.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, repeat
from typing import Any, ClassVar, NamedTuple

import numpy as np

from beam_sketches.core import algebra, cells
from beam_sketches.core.algebra import AnySketch
from beam_sketches.core.codecs.codec import Item
from beam_sketches.core.codecs.key_order import sort_key
from beam_sketches.core.codecs.type_names import TYPES
from beam_sketches.core.linear import LinearSketch
from beam_sketches.core.update_lists import UpdateLists
from beam_sketches.measures import exact
from beam_sketches.measures.shapes import Shape, item_shape
from beam_sketches.sketches.active_keys.sketch import ActiveKeySketch
from beam_sketches.sketches.distinct import DistinctSketch
from beam_sketches.sketches.expander import ExpanderSketch
from beam_sketches.sketches.heavy_changes.sketch import HeavyChange, HeavyChangeSketch
from beam_sketches.sketches.heavy_hitters.for_all import ForAllHeavyHitterSketch
from beam_sketches.sketches.heavy_hitters.sketch import HeavyHitter, HeavyHitterSketch, share_of
from beam_sketches.sketches.quantile.ranks import AnyRankSketch, RankSketch
from beam_sketches.sketches.sparse.sketch import SparseSketch
from beam_sketches.sketches.sums import ExactSum, SumSketch

UNANSWERED: Any = object()
"""In place of a list's answer, where the sketch must give it."""

_HEAVIEST = 2.0**62  # a list that weighs less overflows nothing


class Question(ABC):
    kinds: ClassVar[tuple[type, ...]]
    """The classes of sketch that can answer."""

    signed: ClassVar[bool] = True
    """Whether a net weight may be negative."""

    @abstractmethod
    def __call__(self, sketch: Any) -> object: ...  # noqa: ANN401  (one of ``kinds``)

    @abstractmethod
    def shape(self, template: AnySketch) -> Shape:
        """The type of an answer."""

    def _of_lists(self, template: AnySketch, lists: UpdateLists) -> Sequence[object]:
        return [UNANSWERED] * len(lists)

    def of_lists(
        self, template: AnySketch, lists: UpdateLists, skipped: Sequence[int] = ()
    ) -> list[object]:
        """The answer of each list, or UNANSWERED."""
        left, weights = set(skipped), lists.weights
        low, high = int(weights.min(initial=0)), int(weights.max(initial=0))
        if low < 0:
            left.update(self.violations(lists))
        if max(high, -low) * len(weights) >= _HEAVIEST:
            magnitudes = np.bincount(lists.owners(), np.abs(weights.astype(np.float64)))
            left.update(np.flatnonzero(magnitudes >= _HEAVIEST).tolist())
        answers = list(self._of_lists(template, lists.emptied(list(left))))
        for index in left:
            answers[index] = UNANSWERED
        return answers

    def needs_consolidated(self, lists: UpdateLists) -> bool:
        """Whether the weights of equal items must be added up first."""
        return True

    def violations(self, lists: UpdateLists) -> list[int]:
        """The lists with a negative net weight, if the question assumes that there is none."""
        if self.signed or lists.weights.min(initial=0) >= 0:
            return []
        return list(np.unique(lists.owners()[lists.weights < 0]).tolist())


class ActiveKeysOf(Question):
    """``{key: net weight}`` of all active keys, or else a CapacityExceededError."""

    kinds = SparseSketch, ActiveKeySketch, ExpanderSketch

    def __call__(self, sketch: SparseSketch) -> dict[Item, int]:
        return sketch.recover()

    def shape(self, template: AnySketch) -> Shape:
        return [{"key": item_shape(template), "weight": "int"}]

    def _of_lists(self, template: AnySketch, lists: UpdateLists) -> Sequence[object]:
        if isinstance(template, ExpanderSketch):  # its weights may count modulo a prime
            return super()._of_lists(template, lists)
        large = np.flatnonzero(lists.sizes() > template.parameters["capacity"])
        lists = lists.emptied(large)
        keys, weights = exact.items(template, lists, slice(None)), lists.weights.tolist()
        spans = pairwise(lists.bounds.tolist())
        answers = [dict(zip(keys[a:b], weights[a:b], strict=True)) for a, b in spans]
        for index in large.tolist():
            answers[index] = UNANSWERED
        return answers


class KeysFound(NamedTuple):
    keys: list[tuple[Item, int]]
    """``(key, net weight)`` in the keys' order: of all active keys, or of a uniform sample."""

    whole: bool
    estimate: int
    lower: int
    upper: int
    """The number of active keys, and bounds on it."""


class KeySampleOf(Question):
    """A KeysFound, however many keys are active."""

    kinds = (ActiveKeySketch,)

    def __call__(self, sketch: ActiveKeySketch) -> KeysFound:
        sample = sketch.sample()
        return KeysFound(_in_order(sample), sample.whole, *sketch.count())

    def shape(self, template: AnySketch) -> Shape:
        counts = dict.fromkeys(("estimate", "lower", "upper"), "int")
        return {"keys": ActiveKeysOf().shape(template), "whole": "bool", **counts}

    def _of_lists(self, template: AnySketch, lists: UpdateLists) -> Sequence[object]:
        found: Sequence[Any] = ActiveKeysOf()._of_lists(template, lists)
        return [
            x if x is UNANSWERED else KeysFound(_in_order(x), True, *[len(x)] * 3) for x in found
        ]


def _in_order(weights: dict[Item, int]) -> list[tuple[Item, int]]:
    return sorted(weights.items(), key=lambda pair: sort_key(pair[0]))


class DistinctOf(Question):
    kinds = DistinctSketch, ActiveKeySketch

    def __call__(self, sketch: DistinctSketch | ActiveKeySketch) -> int:
        return sketch.estimate() if isinstance(sketch, DistinctSketch) else sketch.count().estimate

    def shape(self, template: AnySketch) -> Shape:
        return "int"

    def _of_lists(self, template: AnySketch, lists: UpdateLists) -> Sequence[object]:
        return list(lists.sizes().tolist())


class HeavyHittersOf(Question):
    kinds: ClassVar[tuple[type, ...]] = HeavyHitterSketch, ForAllHeavyHitterSketch
    signed = False

    def __call__(self, sketch: HeavyHitterSketch) -> list[HeavyHitter]:
        return sketch.heavy_hitters()

    def shape(self, template: AnySketch) -> Shape:
        return [{"key": item_shape(template)} | dict.fromkeys(HeavyHitter._fields[1:], "int")]

    def _chosen(self, template: AnySketch, lists: UpdateLists) -> exact.Positions:
        threshold = template.parameters["threshold"]
        totals, which = np.unique(lists.sums(lists.weights), return_inverse=True)
        cuts = np.array([share_of(threshold, total) for total in totals.tolist()], dtype=np.int64)
        return np.flatnonzero(lists.weights >= np.repeat(cuts[which], lists.sizes()))

    def _of_lists(self, template: AnySketch, lists: UpdateLists) -> Sequence[object]:
        if not isinstance(template, HeavyHitterSketch):
            return super()._of_lists(template, lists)
        keys, weights, spans = exact.heaviest_first(template, lists, self._chosen(template, lists))
        rows = zip(keys, weights, weights, weights, strict=True)
        hitters = list(map(tuple.__new__, repeat(HeavyHitter), rows))  # with no Python for each
        return [hitters[a:b] for a, b in spans]


@dataclass(frozen=True)
class TopOf(HeavyHittersOf):
    n: int
    kinds = (HeavyHitterSketch,)

    def __call__(self, sketch: HeavyHitterSketch) -> list[HeavyHitter]:
        return sketch.top(self.n)

    def _chosen(self, template: AnySketch, lists: UpdateLists) -> exact.Positions:
        return exact.heaviest(lists, self.n)


class HeavyChangesOf(Question):
    kinds = (HeavyChangeSketch,)

    def __call__(self, sketch: HeavyChangeSketch) -> list[HeavyChange]:
        return sketch.heavy_changes()

    def shape(self, template: AnySketch) -> Shape:
        return [{"key": item_shape(template), "estimate": "int"}]

    def _of_lists(self, template: AnySketch, lists: UpdateLists) -> Sequence[object]:
        chosen = exact.heaviest(lists, template.parameters["k"])
        keys, weights, spans = exact.heaviest_first(template, lists, chosen)
        return [list(map(HeavyChange, keys[a:b], weights[a:b])) for a, b in spans]


@dataclass(frozen=True)
class QuantilesOf(Question):
    """Empty if no value is left: an empty pane, or a group with all deleted, is no failure."""

    quantiles: Sequence[float]
    kinds = (RankSketch,)
    signed = False

    def __call__(self, sketch: AnyRankSketch) -> list[Item]:
        return [] if algebra.is_empty(sketch) else sketch.quantiles(self.quantiles)

    def shape(self, template: AnySketch) -> Shape:
        return [item_shape(template)]

    def needs_consolidated(self, lists: UpdateLists) -> bool:
        return bool(lists.weights.min(initial=1) <= 0)

    def _of_lists(self, template: AnySketch, lists: UpdateLists) -> Sequence[object]:
        found = exact.quantiles(template, lists, self.quantiles)
        return [UNANSWERED if values is None else values for values in found]


class _OfSum(Question):
    kinds = (SumSketch,)

    @abstractmethod
    def _of(self, found: ExactSum) -> object: ...

    def __call__(self, sketch: SumSketch) -> object:
        return self._of(sketch.read())

    def _of_lists(self, template: AnySketch, lists: UpdateLists) -> Sequence[object]:
        positions, digits = exact.items(template, lists, slice(None)), lists.weights.tolist()
        spans = pairwise(lists.bounds.tolist())
        counters = (dict(zip(positions[a:b], digits[a:b], strict=True)) for a, b in spans)
        return list(map(self._of_counters, counters))

    def _of_counters(self, counters: dict[int, int]) -> object:
        try:
            return self._of(ExactSum.of(counters))
        except ValueError:
            return UNANSWERED


class CountOf(_OfSum):
    def _of(self, found: ExactSum) -> int:
        return found.values

    def shape(self, template: AnySketch) -> Shape:
        return "int"


@dataclass(frozen=True)
class SumOf(_OfSum):
    value_type: str | None = None
    """One of "int", "float" or "decimal". With none, the answer has the type of the values."""

    def _of(self, found: ExactSum) -> object:
        kind: Any = None if self.value_type is None else TYPES[self.value_type]
        return found.total(kind)

    def shape(self, template: AnySketch) -> Shape:
        return self.value_type or "any"


class MeanOf(_OfSum):
    def _of(self, found: ExactSum) -> float | None:
        return found.mean()

    def shape(self, template: AnySketch) -> Shape:
        return "float"


class BytesOf(Question):
    """The stored sketch itself."""

    kinds = (LinearSketch,)

    def __call__(self, sketch: AnySketch) -> bytes:
        return sketch.to_bytes()

    def shape(self, template: AnySketch) -> Shape:
        return "bytes"


class CellOf(BytesOf):
    """The sketch as a store keeps it, where a list stays a list."""

    def __call__(self, sketch: AnySketch) -> bytes:
        return cells.to_cell(sketch)

    def _of_lists(self, template: AnySketch, lists: UpdateLists) -> Sequence[object]:
        if not cells.keeps_lists(template):
            return super()._of_lists(template, lists)
        return cells.lists_to_cells(template, lists)
